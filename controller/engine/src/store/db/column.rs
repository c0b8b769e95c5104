//! How the engine's types are stored in columns.

use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, ToSql, ValueRef};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Sql;
use crate::key::Key;
use crate::store::layout::OperationId;
use crate::store::record::{CommitState, Retention, Watch};
use crate::sys::stat::Nanos;

impl ToSql for Key {
    fn to_sql(&self, to: Assign) -> Sql<()> {
        self.as_bytes().to_sql(to)
    }
}

impl FromSql for Key {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_blob().map(Self::new)
    }
}

impl ToSql for OperationId {
    fn to_sql(&self, to: Assign) -> Sql<()> {
        self.0.to_sql(to)
    }
}

impl FromSql for OperationId {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_i64().map(Self)
    }
}

/// A record, in postcard.
pub struct Packed<T>(pub T);

impl<T: Serialize> ToSql for Packed<T> {
    fn to_sql(&self, to: Assign) -> Sql<()> {
        let bytes = postcard::to_extend(&self.0, Vec::with_capacity(256));
        bytes.map_err(|cause| rusqlite::Error::ToSqlConversionFailure(cause.into()))?.to_sql(to)
    }
}

impl<T: DeserializeOwned> FromSql for Packed<T> {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        postcard::from_bytes(value.as_blob()?).map(Self).map_err(FromSqlError::other)
    }
}

/// A time, in microseconds.
pub struct Time(pub Nanos);

impl ToSql for Time {
    fn to_sql(&self, to: Assign) -> Sql<()> {
        ((self.0 / 1000).clamp(i64::MIN.into(), i64::MAX.into()) as i64).to_sql(to)
    }
}

impl FromSql for Time {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_i64().map(|micros| Self(Nanos::from(micros) * 1000))
    }
}

macro_rules! numbered {
    ($type:ident: $($variant:ident),*) => {
        impl ToSql for $type {
            fn to_sql(&self, to: Assign) -> Sql<()> {
                (*self as i64).to_sql(to)
            }
        }

        impl FromSql for $type {
            fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
                let number = value.as_i64()?;
                let known = [$(Self::$variant),*].into_iter().find(|&it| it as i64 == number);
                known.ok_or(FromSqlError::OutOfRange(number))
            }
        }
    };
}

numbered!(CommitState: Pending, Aborting, Done, RolledBack);
numbered!(Watch: AwaitsCleanup, Reachable, Settled);
numbered!(Retention: Window, Limit, Late, Found);

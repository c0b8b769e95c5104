//! A call that ends before the command runs, told as `--json` would tell it.

use std::fmt::Display;
use std::path::Path;

use forkfs::Error;
use serde_json::{Value, json};

use crate::input::spell;

pub struct Refusal {
    kind: &'static str,
    message: String,
    hint: Option<String>,
    paths: Vec<Value>,
}

impl Refusal {
    pub fn usage(message: impl Display, hint: &str) -> Self {
        Self::new("usage", message, Some(hint))
    }

    pub fn not_found(message: impl Display, hint: &str) -> Self {
        Self::new("not_found", message, Some(hint))
    }

    pub fn internal(message: impl Display) -> Self {
        Self::new("error", message, None)
    }

    fn new(kind: &'static str, message: impl Display, hint: Option<&str>) -> Self {
        // It may quote an argument of any length.
        let message = message.to_string().chars().take(5000).collect();
        Self { kind, message, hint: hint.map(Into::into), paths: Vec::new() }
    }

    pub fn at(self, path: &Path) -> Self {
        Self { paths: vec![spell(path)], ..self }
    }

    pub fn into_document(self) -> Value {
        let Self { kind, message, hint, paths } = self;
        let error = json!({
            "kind": kind, "message": message, "hint": hint, "paths": paths, "holders": [],
        });
        json!({ "error": error, "notices": [] })
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::Busy => "busy",
            Error::NotFound(_) => "not_found",
            Error::Usage(_) => "usage",
            Error::Unsupported(_) => "unsupported",
            Error::Store(_) => "store",
            Error::Config(_) => "config",
            _ => "error",
        };
        let problem = error.problem();
        let paths = problem.and_then(|it| it.path()).map(spell).into_iter().collect();
        Self { paths, ..Self::new(kind, &error, problem.and_then(|it| it.hint())) }
    }
}

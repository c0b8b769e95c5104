//! Bytes in JSON: a string, or `{"base64": …}` if they are not UTF-8.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

pub fn spell(bytes: &[u8]) -> Value {
    str::from_utf8(bytes)
        .map_or_else(|_| json!({ "base64": BASE64_STANDARD.encode(bytes) }), Into::into)
}

pub fn read(value: &Value) -> Option<Vec<u8>> {
    match value.as_str() {
        Some(text) => Some(text.into()),
        None => BASE64_STANDARD.decode(value["base64"].as_str()?).ok(),
    }
}

/// For `#[serde(with)]`.
pub mod path {
    use std::ffi::OsString;
    use std::os::unix::ffi::{OsStrExt, OsStringExt};
    use std::path::{Path, PathBuf};

    use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

    pub fn serialize<S: Serializer>(path: &Path, to: S) -> Result<S::Ok, S::Error> {
        super::spell(path.as_os_str().as_bytes()).serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<PathBuf, D::Error> {
        let bytes = super::read(&Deserialize::deserialize(from)?);
        bytes.map(|it| OsString::from_vec(it).into()).ok_or_else(|| de::Error::custom("not a path"))
    }
}

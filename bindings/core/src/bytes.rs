//! Paths and patches in JSON: a string, or `{"base64": …, "lossy": …}` for what is not UTF-8.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, de};
use serde_json::{Value, json};

/// A path as its caller spelled it.
#[derive(Clone, Debug)]
pub struct Bytes(pub Vec<u8>);

impl AsRef<Path> for Bytes {
    fn as_ref(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Spelling {
            Text(String),
            Encoded { base64: String },
        }
        match Spelling::deserialize(source)? {
            Spelling::Text(text) => Ok(Self(text.into())),
            Spelling::Encoded { base64 } => {
                BASE64_STANDARD.decode(base64).map(Self).map_err(de::Error::custom)
            }
        }
    }
}

pub fn spell(bytes: &[u8]) -> Value {
    str::from_utf8(bytes).map(Value::from).unwrap_or_else(|_| {
        json!({ "base64": BASE64_STANDARD.encode(bytes), "lossy": String::from_utf8_lossy(bytes) })
    })
}

pub fn path(path: impl AsRef<Path>) -> Value {
    spell(path.as_ref().as_os_str().as_bytes())
}

//! Reading a JSON object field by field, so that each refusal names its field and quotes no value.

use std::{collections::BTreeMap, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{Error, MapAccess, Visitor},
};
use serde_json::value::RawValue;

use crate::domain::{Invalid, excerpt};

pub struct Fields<'a> {
    values: BTreeMap<String, &'a RawValue>,
    /// The names that were asked for.
    known: Vec<&'static str>,
}

impl<'a> Fields<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Invalid> {
        if !text.trim_start().starts_with('{') {
            return Err(Invalid::value("expected a JSON object, {...}"));
        }
        serde_json::from_str(text).map_err(|error| Invalid::value(format!("not valid JSON: {error}")))
    }

    /// The field's JSON, as it was written.
    pub fn raw(&mut self, name: &'static str) -> Option<&'a str> {
        self.known.push(name);
        self.values.remove(name).map(RawValue::get)
    }

    /// `null` counts as absent. `expected` completes "must be ...".
    pub fn get<T: Deserialize<'a>>(
        &mut self,
        name: &'static str,
        expected: &str,
    ) -> Result<Option<T>, Invalid> {
        let value = self.raw(name).map_or(Ok(None), serde_json::from_str);
        value.map_err(|_| Invalid::value(format!("{name} must be {expected}")))
    }

    pub fn text(&mut self, name: &'static str) -> Result<Option<String>, Invalid> {
        self.get(name, "a string")
    }

    pub fn required_text(&mut self, name: &'static str) -> Result<String, Invalid> {
        self.text(name)?.ok_or_else(|| Invalid::value(format!("the field {name} is missing")))
    }

    pub fn texts(&mut self, name: &'static str) -> Result<Vec<String>, Invalid> {
        self.get(name, "an array of strings").map(Option::unwrap_or_default)
    }

    /// Drops the read-only fields of our own replies, so that what was fetched can be put back.
    pub fn ignore(&mut self, names: &[&str]) {
        self.values.retain(|name, _| !names.contains(&name.as_str()));
    }

    /// Refuses any field that was not asked for.
    pub fn finish(&self) -> Result<(), Invalid> {
        self.values.keys().next().map_or(Ok(()), |name| {
            Err(Invalid::value(format!(
                "unknown field {}; the fields are {}",
                excerpt(name),
                self.known.join(", ")
            )))
        })
    }
}

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self { values: BTreeMap::new(), known: Vec::new() })
    }
}

impl<'de> Visitor<'de> for Fields<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = map.next_entry::<String, _>()? {
            if self.values.contains_key(&name) {
                return Err(A::Error::custom(format!("the field {} is given twice", excerpt(&name))));
            }
            self.values.insert(name, value);
        }
        Ok(self)
    }
}

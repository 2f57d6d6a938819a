//! Reading a JSON object field by field, so that each refusal names its field and quotes no value.

use std::{borrow::Cow, collections::BTreeMap, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{Error, MapAccess, SeqAccess, Visitor},
};
use serde_json::value::RawValue;

use crate::domain::{Arguments, Invalid, excerpt};

/// Far more than any of our objects has, and few enough to cost nothing.
const FIELDS: usize = 64;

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
        serde_json::from_str(text).map_err(|error| invalid!("not valid JSON: {error}"))
    }

    /// The field's JSON, as it was written.
    pub fn raw(&mut self, name: &'static str) -> Option<&'a str> {
        self.known.push(name);
        self.values.remove(name).map(RawValue::get)
    }

    /// Refuses a field that is too long to be worth reading.
    pub fn check_size(&self, name: &str, most_bytes: usize) -> Result<(), Invalid> {
        Invalid::check_size(name, self.values.get(name).map_or(0, |value| value.get().len()), most_bytes)
    }

    /// `null` counts as absent. `expected` completes "must be ...".
    pub fn get<T: Deserialize<'a>>(
        &mut self,
        name: &'static str,
        expected: &str,
    ) -> Result<Option<T>, Invalid> {
        let value = self.raw(name).map_or(Ok(None), serde_json::from_str);
        value.map_err(|_| invalid!("{name} must be {expected}"))
    }

    pub fn text(&mut self, name: &'static str) -> Result<Option<String>, Invalid> {
        self.get(name, "a string")
    }

    pub fn required_text(&mut self, name: &'static str) -> Result<String, Invalid> {
        self.text(name)?.ok_or_else(|| invalid!("the field {name} is missing"))
    }

    pub fn texts(&mut self, name: &'static str) -> Result<Arguments, Invalid> {
        self.get(name, "an array of strings").map(|texts| texts.map(|Texts(texts)| texts).unwrap_or_default())
    }

    /// Drops the read-only fields of our own replies, so that what was fetched can be put back.
    pub fn ignore(&mut self, names: &[&str]) {
        self.values.retain(|name, _| !names.contains(&name.as_str()));
    }

    /// Refuses any field that was not asked for.
    pub fn finish(&self) -> Result<(), Invalid> {
        self.values.keys().next().map_or(Ok(()), |name| {
            Err(invalid!("unknown field {}; the fields are {}", excerpt(name), self.known.join(", ")))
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
            if self.values.len() >= FIELDS {
                return Err(A::Error::custom(format!("an object has more than {FIELDS} fields")));
            }
            self.values.insert(name, value);
        }
        Ok(self)
    }
}

/// An array of strings, read with no allocation for each.
struct Texts(Arguments);

impl<'de> Deserialize<'de> for Texts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self(Arguments::default()))
    }
}

impl<'de> Visitor<'de> for Texts {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of strings")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        #[derive(Deserialize)]
        struct Item<'a>(#[serde(borrow)] Cow<'a, str>);

        while let Some(Item(text)) = items.next_element()? {
            self.0.push(&text);
        }
        Ok(self)
    }
}

//! A list of words in one allocation, so that a rule with very many arguments is no more costly than its text.

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Arguments {
    text: String,
    /// Where each word ends in `text`.
    ends: Vec<u32>,
}

impl Arguments {
    pub fn push(&mut self, word: &str) {
        self.text.push_str(word);
        self.ends.push(self.text.len().try_into().expect("requests and records are bounded"));
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> + Clone {
        self.ends
            .iter()
            .scan(0, |start, end| Some(&self.text[std::mem::replace(start, *end as usize)..*end as usize]))
    }

    pub fn count(&self) -> usize {
        self.ends.len()
    }

    /// All the words, with nothing between them.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Takes the first word off.
    pub fn split_first(mut self) -> Option<(String, Self)> {
        let length = *self.ends.first()?;
        let first = self.text.drain(..length as usize).collect();
        self.ends.remove(0);
        self.ends.iter_mut().for_each(|end| *end -= length);
        self.text.shrink_to_fit();
        self.ends.shrink_to_fit();
        Some((first, self))
    }

    /// `None` unless there are exactly so many.
    pub fn exactly<const N: usize>(&self) -> Option<[String; N]> {
        self.iter().take(N + 1).map(String::from).collect::<Vec<_>>().try_into().ok()
    }
}

impl<T: AsRef<str>> FromIterator<T> for Arguments {
    fn from_iter<I: IntoIterator<Item = T>>(words: I) -> Self {
        let mut arguments = Self::default();
        words.into_iter().for_each(|word| arguments.push(word.as_ref()));
        arguments
    }
}

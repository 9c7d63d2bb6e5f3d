//! An entry's key: the route's fingerprint, then every bound value in canonical form.
//!
//! A value never holds NUL, so `VALUE text NUL` cannot run into its neighbour.

use smallvec::SmallVec;

pub type Fingerprint = [u8; 16];

const VALUE: u8 = 1;
const END_OF_VALUES: u8 = 2;
const NULL: u8 = 3;

/// A parameter's values: none for NULL, one for a scalar, any number for an array.
pub type Bound<'a> = Option<Vec<&'a str>>;

/// A key under construction. It stays on the stack, so a hit allocates nothing for it.
#[derive(Default)]
pub struct KeyBuffer(SmallVec<[u8; 64]>);

impl KeyBuffer {
    pub fn new(fingerprint: &Fingerprint) -> Self {
        Self(SmallVec::from_slice(fingerprint))
    }

    #[inline]
    pub fn push_value(&mut self, canonical: &str) {
        self.0.push(VALUE);
        self.0.extend_from_slice(canonical.as_bytes());
        self.0.push(0);
    }

    pub fn end_values(&mut self) {
        self.0.push(END_OF_VALUES);
    }

    pub fn push_null(&mut self) {
        self.0.push(NULL);
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn to_key(&self) -> Key {
        Key::from(self.bytes())
    }
}

/// A short one is held inline, which spares a look-up one trip to memory.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Key(SmallVec<[u8; 32]>);

impl Key {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// What each of the route's parameters is bound to, in the route's order.
    pub fn values(&self) -> Vec<Bound<'_>> {
        values_in(&self.0[size_of::<Fingerprint>()..])
    }
}

pub fn values_in(mut rest: &[u8]) -> Vec<Bound<'_>> {
    let (mut all, mut current) = (Vec::new(), Vec::new());
    while let Some((&marker, tail)) = rest.split_first() {
        rest = tail;
        match marker {
            NULL => all.push(None),
            END_OF_VALUES => all.push(Some(std::mem::take(&mut current))),
            _ => {
                let mut parts = tail.splitn(2, |byte| *byte == 0);
                current.extend(parts.next().and_then(|text| str::from_utf8(text).ok()));
                rest = parts.next().unwrap_or_default();
            }
        }
    }
    all
}

impl From<&[u8]> for Key {
    fn from(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }
}

impl std::borrow::Borrow<[u8]> for Key {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::collection::vec;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        /// Values that can be read back cannot collide.
        #[test]
        fn a_key_gives_back_exactly_its_values(
            params in vec(prop::option::of(vec("[\x01-\x03:aé]{0,3}", 0..3)), 0..4),
        ) {
            let mut buffer = KeyBuffer::new(&[1; 16]);
            for param in &params {
                match param {
                    None => buffer.push_null(),
                    Some(values) => {
                        values.iter().for_each(|value| buffer.push_value(value));
                        buffer.end_values();
                    }
                }
            }
            let expected: Vec<Bound> = params
                .iter()
                .map(|param| param.as_ref().map(|values| values.iter().map(String::as_str).collect()))
                .collect();
            let key = buffer.to_key();
            prop_assert_eq!(key.values(), expected);
        }
    }
}

//! SunSpec's types, each with its own value for "not implemented".

use crate::model::Decimal;
use crate::scada::point::text_word;

/// A power of ten.
#[derive(Debug, Clone, Copy)]
pub struct Scale(pub i8);

impl Scale {
    /// The finest scale at which `largest` fits a `uint16`.
    pub fn unsigned(largest: f64) -> Self {
        Self::fitting(largest, 65_534.0)
    }

    /// The finest scale at which `largest` fits an `int16`.
    pub fn signed(largest: f64) -> Self {
        Self::fitting(largest, 32_767.0)
    }

    fn fitting(largest: f64, most: f64) -> Self {
        (-4..10)
            .map(Self)
            .find(|scale| scale.counts(largest) <= most)
            .unwrap_or(Self(10))
    }

    fn counts(self, value: f64) -> f64 {
        (value * 10_f64.powi((-self.0).into())).round()
    }
}

/// A number of the model or of the config.
pub trait Number {
    fn float(self) -> f64;
}

impl Number for f64 {
    fn float(self) -> f64 {
        self
    }
}

impl Number for Decimal {
    fn float(self) -> f64 {
        self.to_f64()
    }
}

#[derive(Default)]
pub struct Writer {
    pub words: Vec<u16>,
}

impl Writer {
    /// Writes a model's id and length, and then its points.
    pub fn model(&mut self, id: u16, points: impl FnOnce(&mut Self)) {
        self.words.extend([id, 0]);
        let body = self.words.len();
        points(self);
        self.words[body - 1] = (self.words.len() - body) as u16;
    }

    pub fn word(&mut self, word: Option<u16>) {
        self.words.push(word.unwrap_or(u16::MAX));
    }

    pub fn bits(&mut self, bits: Option<u32>) {
        let bits = bits.unwrap_or(u32::MAX);
        self.words.extend([(bits >> 16) as u16, bits as u16]);
    }

    /// Unsigned, enumerated or bit-field registers that are not implemented.
    pub fn unknown(&mut self, registers: usize) {
        self.words.extend(std::iter::repeat_n(u16::MAX, registers));
    }

    /// An `int16` or a scale factor that is not implemented.
    pub fn unknown_signed(&mut self) {
        self.words.push(i16::MIN.cast_unsigned());
    }

    /// A number that does not fit is written as "not implemented". It never wraps around.
    pub fn unsigned(&mut self, value: Option<impl Number>, scale: Scale) {
        self.word(value.and_then(|value| (scale.counts(value.float()) as i64).try_into().ok()));
    }

    pub fn signed(&mut self, value: Option<impl Number>, scale: Scale) {
        let counts = value.and_then(|value| i16::try_from(scale.counts(value.float()) as i64).ok());
        self.words.push(counts.unwrap_or(i16::MIN).cast_unsigned());
    }

    pub fn scale(&mut self, scale: Scale) {
        self.words.push(i16::from(scale.0).cast_unsigned());
    }

    /// A text that does not fit is written as "not implemented". It is never shortened.
    pub fn text(&mut self, text: &str, registers: usize) {
        let text = if text.len() <= 2 * registers {
            text
        } else {
            ""
        };
        self.words
            .extend((0..registers).map(|index| text_word(text, index)));
    }
}

//! The primitive types of MySQL's protocol, which binlog events and client packets share.

/// A cursor over the bytes that are still unread. It cannot panic: a read past the end gives `None`.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// The next `count` bytes.
    pub fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    /// A little-endian number of up to eight bytes.
    pub fn number(&mut self, width: usize) -> Option<u64> {
        self.take(width).map(little_endian)
    }

    /// [`Self::number`], as a size.
    pub fn size(&mut self, width: usize) -> Option<usize> {
        self.number(width)?.try_into().ok()
    }

    /// A length-encoded integer.
    pub fn packed(&mut self) -> Option<u64> {
        match self.number(1)? {
            0xfc => self.number(2),
            0xfd => self.number(3),
            0xfe => self.number(8),
            0xfb | 0xff => None,
            small => Some(small),
        }
    }

    /// Bytes that follow their count, which is `width` bytes wide.
    pub fn counted(&mut self, width: usize) -> Option<&'a [u8]> {
        let count = self.size(width)?;
        self.take(count)
    }

    /// Bytes that follow their count, which is a length-encoded integer.
    pub fn packed_counted(&mut self) -> Option<&'a [u8]> {
        let count = self.packed()?;
        self.take(count.try_into().ok()?)
    }

    /// The bytes before the next NUL, which is skipped.
    pub fn until_nul(&mut self) -> Option<&'a [u8]> {
        let text = self.take(self.0.iter().position(|byte| *byte == 0)?);
        self.take(1).and(text)
    }
}

pub fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

pub fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

pub fn bit(bitmap: &[u8], at: usize) -> bool {
    bitmap.get(at / 8).is_some_and(|byte| byte >> (at % 8) & 1 == 1)
}

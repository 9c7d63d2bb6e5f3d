//! A finished response body, with its ETag and compressed forms.

use std::io::Write;

use bytes::Bytes;
use http::HeaderValue;

/// Below this, compression saves less than a packet.
pub const COMPRESS_FROM_BYTES: usize = 1024;

pub type Digest = [u8; 16];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Encoding {
    Gzip,
    Zstd,
}

impl Encoding {
    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Content {
    pub digest: Digest,
    pub plain: Bytes,
    /// gzip, then zstd.
    pub compressed: Option<Box<[Bytes; 2]>>,
}

impl Content {
    pub fn uncompressed(plain: Bytes) -> Self {
        let mut digest = Digest::default();
        digest.copy_from_slice(&blake3::hash(&plain).as_bytes()[..size_of::<Digest>()]);
        Self { digest, plain, compressed: None }
    }

    pub fn new(plain: Bytes) -> Self {
        let compressed = (plain.len() >= COMPRESS_FROM_BYTES).then(|| compress(&plain)).flatten();
        Self { compressed: compressed.map(Box::new), ..Self::uncompressed(plain) }
    }

    pub fn body(&self, encoding: Option<Encoding>) -> &Bytes {
        self.compressed.as_ref().zip(encoding).map_or(&self.plain, |(forms, encoding)| &forms[encoding as usize])
    }

    /// With its quotes.
    pub fn plain_etag(&self) -> [u8; 34] {
        let mut text = [b'"'; 34];
        uuid::Uuid::from_bytes(self.digest).simple().encode_lower(&mut text[1..33]);
        text
    }

    /// Spelling it out for each answer costs less than fetching a stored one from memory.
    pub fn etag(&self, encoding: Option<Encoding>) -> HeaderValue {
        let mut text = [b'"'; 39];
        text[..34].copy_from_slice(&self.plain_etag());
        if let Some(encoding) = encoding {
            text[33] = b'-';
            text[34..38].copy_from_slice(encoding.name().as_bytes());
        }
        HeaderValue::from_bytes(&text[..if encoding.is_some() { 39 } else { 34 }])
            .unwrap_or(HeaderValue::from_static("\"\""))
    }

    pub fn size(&self) -> usize {
        self.plain.len()
            + self
                .compressed
                .iter()
                .flat_map(|forms| forms.iter())
                .map(|form| form.len() + size_of::<Bytes>() * 2)
                .sum::<usize>()
    }
}

/// `None` unless that saves a tenth, which it does not for most images.
fn compress(body: &[u8]) -> Option<[Bytes; 2]> {
    let zstd = zstd::bulk::compress(body, 3).ok().filter(|zstd| zstd.len() <= body.len() / 10 * 9)?;
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(4));
    gzip.write_all(body).ok()?;
    // Boxing gives back the spare capacity, which L1 would not know to count.
    Some([gzip.finish().ok()?, zstd].map(|bytes| bytes.into_boxed_slice().into()))
}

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

#[derive(Debug, Clone, PartialEq)]
pub struct Form {
    pub body: Bytes,
    pub etag: HeaderValue,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Content {
    pub digest: Digest,
    pub plain: Form,
    /// gzip, then zstd.
    pub compressed: Option<Box<[Form; 2]>>,
}

impl Content {
    pub fn uncompressed(body: Bytes) -> Self {
        Self::from_parts(digest(&body), body, None)
    }

    pub fn new(body: Bytes) -> Self {
        let compressed = (body.len() >= COMPRESS_FROM_BYTES).then(|| compress(&body).ok()).flatten();
        Self::from_parts(digest(&body), body, compressed)
    }

    pub fn from_parts(digest: Digest, body: Bytes, compressed: Option<[Bytes; 2]>) -> Self {
        let form = |body, suffix| Form { body, etag: etag(&digest, suffix) };
        Self {
            digest,
            plain: form(body, ""),
            compressed: compressed.map(|[gzip, zstd]| Box::new([form(gzip, "-gzip"), form(zstd, "-zstd")])),
        }
    }

    pub fn encoded(&self, encoding: Encoding) -> Option<&Form> {
        Some(&self.compressed.as_ref()?[encoding as usize])
    }

    pub fn size(&self) -> usize {
        self.plain.body.len()
            + self
                .compressed
                .iter()
                .flat_map(|forms| forms.iter())
                .map(|form| form.body.len() + size_of::<Form>() * 3)
                .sum::<usize>()
    }
}

fn digest(body: &[u8]) -> Digest {
    let mut digest = Digest::default();
    blake3::Hasher::new().update(body).finalize_xof().fill(&mut digest);
    digest
}

fn etag(digest: &Digest, suffix: &str) -> HeaderValue {
    let text = ["\"", uuid::Uuid::from_bytes(*digest).simple().encode_lower(&mut [0; 32]), suffix, "\""].concat();
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static("\"\""))
}

fn compress(body: &[u8]) -> std::io::Result<[Bytes; 2]> {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(4));
    gzip.write_all(body)?;
    // Boxing gives back the spare capacity, which L1 would not know to count.
    Ok([gzip.finish()?, zstd::bulk::compress(body, 3)?].map(|bytes| bytes.into_boxed_slice().into()))
}

//! Gets a key set over HTTP or HTTPS.

use std::io::Read;

use flate2::read::MultiGzDecoder;
use http::StatusCode;
use http::header::{ACCEPT, ACCEPT_ENCODING};
use url::Url;

use crate::outbound::{client_for, describe};

/// As it is sent, and also once it is decompressed.
const LARGEST: usize = 1 << 20;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

pub async fn download(url: &Url) -> Result<Vec<u8>, String> {
    let request = (client_for(url).await?.get(url.clone()))
        .header(ACCEPT, "application/jwk-set+json, application/json")
        .header(ACCEPT_ENCODING, "gzip");
    let mut response = request.send().await.map_err(describe)?;
    match response.status() {
        StatusCode::OK => {}
        status if status.is_redirection() => {
            return Err(format!("the server answered {status}; give the URL that it leads to"));
        }
        status => return Err(format!("the server answered {status}")),
    }
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        body.extend_from_slice(&chunk);
        check_size(&body)?;
    }
    // Not by `Content-Encoding`, which a store of static files can lack, or state wrongly.
    if body.starts_with(&GZIP_MAGIC) { decompress(&body) } else { Ok(body) }
}

fn decompress(gzip: &[u8]) -> Result<Vec<u8>, String> {
    let (mut decoder, mut text) = (MultiGzDecoder::new(gzip).take(LARGEST as u64 + 1), Vec::new());
    decoder.read_to_end(&mut text).map_err(|error| format!("its gzip is damaged: {error}"))?;
    check_size(&text)?;
    Ok(text)
}

fn check_size(bytes: &[u8]) -> Result<(), String> {
    if bytes.len() > LARGEST { Err(format!("it is larger than {LARGEST} bytes")) } else { Ok(()) }
}

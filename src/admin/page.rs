//! The status page: one document, which loads nothing but `/status` and `/route`.
//!
//! Its script sets only text, never markup, and its policy lets no other script run.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::CONTENT_SECURITY_POLICY;
use http::{HeaderValue, Response};

use super::status::Status;
use crate::gms::represent::with_body;

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");

pub fn render(status: &Status) -> Response<Bytes> {
    static TEMPLATE: LazyLock<String> =
        LazyLock::new(|| include_str!("page.html").replace("/*STYLE*/", STYLE).replace("/*SCRIPT*/", SCRIPT));
    static POLICY: LazyLock<Option<HeaderValue>> = LazyLock::new(|| {
        let [style, script] = [STYLE, SCRIPT].map(|text| {
            STANDARD.encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes()))
        });
        format!("default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; connect-src 'self'; img-src data:; frame-ancestors 'none'").try_into().ok()
    });
    // Without a `<`, no text in it can end the element that holds it.
    let data = serde_json::json!(status).to_string().replace('<', "\\u003c");
    let mut response =
        with_body("text/html; charset=utf-8", TEMPLATE.replacen("/*STATUS*/", &data, 1).into());
    response.headers_mut().extend(POLICY.clone().map(|policy| (CONTENT_SECURITY_POLICY, policy)));
    response
}

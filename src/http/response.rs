//! Builds the responses that every route gives.

use bytes::Bytes;
use http_body_util::Full;
use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};

pub type Response = hyper::Response<Full<Bytes>>;

const JSON: &str = "application/json";

pub fn json(body: serde_json::Result<Vec<u8>>) -> Response {
    match body {
        Ok(body) => respond(StatusCode::OK, JSON, body),
        Err(cause) => error(StatusCode::INTERNAL_SERVER_ERROR, &cause.to_string()),
    }
}

pub fn error(status: StatusCode, message: &str) -> Response {
    respond(
        status,
        JSON,
        serde_json::json!({ "error": message }).to_string(),
    )
}

/// No response may be cached, because a cached reading would be stale.
pub fn respond(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    headers
        .into_iter()
        .fold(response, |response, (name, value)| {
            with_header(response, name, value)
        })
}

pub fn with_header(mut response: Response, name: HeaderName, value: &'static str) -> Response {
    response
        .headers_mut()
        .insert(name, HeaderValue::from_static(value));
    response
}

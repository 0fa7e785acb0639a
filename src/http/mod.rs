//! The HTTP output: metrics, health, a JSON API and the status page.

mod api;
mod metrics;
mod page;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode};
use hyper_util::rt::TokioIo;
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::config::{self, Secret};
use crate::connection_limiter::ConnectionLimiter;
use crate::hub::{Hub, ListenerHealth};

type Request = hyper::Request<hyper::body::Incoming>;
type Response = hyper::Response<Full<Bytes>>;

const MAX_HEAD_BYTES: usize = 16 << 10;
const JSON: &str = "application/json";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:";

/// Only returns if the listener cannot be registered.
pub async fn serve(
    listener: std::net::TcpListener,
    configs: watch::Receiver<config::Http>,
    hub: Arc<Hub>,
    health: Arc<ListenerHealth>,
) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let limiter = ConnectionLimiter::start(configs.clone(), health);
    loop {
        let client = match listener.accept().await {
            Ok((stream, peer)) => limiter.admit(stream, peer),
            Err(error) => {
                limiter.recover(error).await;
                None
            }
        };
        let Some(client) = client else { continue };
        let (hub, configs) = (Arc::clone(&hub), configs.clone());
        let service = service_fn(move |request| {
            let token = configs.borrow().token.clone();
            std::future::ready(Ok::<_, Infallible>(route(&request, &hub, token.as_ref())))
        });
        let mut builder = http1::Builder::new();
        // Bodies are queued and not copied. No Date header, since a gateway's clock may be
        // anywhere.
        builder
            .max_buf_size(MAX_HEAD_BYTES)
            .half_close(true)
            .writev(true)
            .auto_date_header(false);
        tokio::spawn(builder.serve_connection(TokioIo::new(client), service));
    }
}

fn route(request: &Request, hub: &Hub, token: Option<&Secret>) -> Response {
    let path = request.uri().path();
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        return with_header(
            error(StatusCode::METHOD_NOT_ALLOWED, "use GET"),
            header::ALLOW,
            "GET, HEAD",
        );
    }
    if let Some((content_type, content)) = page::asset(path) {
        return with_header(
            respond(StatusCode::OK, content_type, content),
            header::CONTENT_SECURITY_POLICY,
            POLICY,
        );
    }
    let json = match path {
        "/healthz" if hub.is_alive() => return respond(StatusCode::OK, "text/plain", "ok\n"),
        "/healthz" => {
            return respond(
                StatusCode::SERVICE_UNAVAILABLE,
                "text/plain",
                "polling has stalled\n",
            );
        }
        _ if token.is_some_and(|token| !is_authorised(request, token)) => {
            let refusal = error(
                StatusCode::UNAUTHORIZED,
                "send the header `Authorization: Bearer <token>`",
            );
            return with_header(refusal, header::WWW_AUTHENTICATE, "Bearer");
        }
        "/metrics" => return respond(StatusCode::OK, metrics::CONTENT_TYPE, metrics::render(hub)),
        "/api/v1/batteries" => api::batteries(hub),
        "/api/v1/gateway" => api::gateway(hub),
        _ => match path
            .strip_prefix("/api/v1/batteries/")
            .map(|name| hub.site().battery(name).cloned())
        {
            Some(Some(battery)) => api::battery(&battery),
            Some(None) => {
                return error(
                    StatusCode::NOT_FOUND,
                    "no battery has that name; see /api/v1/batteries",
                );
            }
            None => {
                return error(
                    StatusCode::NOT_FOUND,
                    "no such page; try /, /metrics or /api/v1/batteries",
                );
            }
        },
    };
    match json {
        Ok(json) => respond(StatusCode::OK, JSON, json),
        Err(cause) => error(StatusCode::INTERNAL_SERVER_ERROR, &cause.to_string()),
    }
}

fn is_authorised(request: &Request, token: &Secret) -> bool {
    let credentials = request
        .headers()
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.split_once(' '));
    credentials.is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case("bearer")
            && given
                .trim()
                .as_bytes()
                .ct_eq(token.expose().as_bytes())
                .into()
    })
}

fn error(status: StatusCode, message: &str) -> Response {
    respond(
        status,
        JSON,
        serde_json::json!({ "error": message }).to_string(),
    )
}

/// No response may be cached, because a cached reading would be stale.
fn respond(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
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

fn with_header(mut response: Response, name: HeaderName, value: &'static str) -> Response {
    response
        .headers_mut()
        .insert(name, HeaderValue::from_static(value));
    response
}

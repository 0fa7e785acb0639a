//! The HTTP output: metrics, health, a JSON API and the status page.

mod api;
mod history;
mod metrics;
mod page;
mod response;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use hyper::header;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode};
use hyper_util::rt::TokioIo;
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;
use tokio::sync::watch;

#[cfg(any(test, feature = "fuzzing"))]
pub use self::history::Parameters;
use self::history::Subject;
use self::response::{Response, error, json, respond, with_header};
use crate::archive::Queries;
use crate::config::{self, Secret};
use crate::connection_limiter::ConnectionLimiter;
use crate::hub::{Hub, ListenerHealth};

type Request = hyper::Request<hyper::body::Incoming>;

const MAX_HEAD_BYTES: usize = 16 << 10;
const NO_SUCH_BATTERY: &str = "no battery has that name; see /api/v1/batteries";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:";

/// Only returns if the listener cannot be registered.
pub async fn serve(
    listener: std::net::TcpListener,
    configs: watch::Receiver<config::Http>,
    hub: Arc<Hub>,
    archive: Arc<Queries>,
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
        let (hub, archive, configs) = (Arc::clone(&hub), Arc::clone(&archive), configs.clone());
        let service = service_fn(move |request| {
            let token = configs.borrow().token.clone();
            let (hub, archive) = (Arc::clone(&hub), Arc::clone(&archive));
            async move { Ok::<_, Infallible>(route(request, &hub, &archive, token).await) }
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

async fn route(request: Request, hub: &Hub, archive: &Queries, token: Option<Secret>) -> Response {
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
    if path == "/healthz" {
        return match hub.is_alive() {
            true => respond(StatusCode::OK, "text/plain", "ok\n"),
            false => respond(
                StatusCode::SERVICE_UNAVAILABLE,
                "text/plain",
                "polling has stalled\n",
            ),
        };
    }
    if token.is_some_and(|token| !is_authorised(&request, &token)) {
        let refusal = error(
            StatusCode::UNAUTHORIZED,
            "send the header `Authorization: Bearer <token>`",
        );
        return with_header(refusal, header::WWW_AUTHENTICATE, "Bearer");
    }
    let query = request.uri().query().unwrap_or_default();
    let subject = match Vec::from_iter(path.split('/').skip(1))[..] {
        ["metrics"] => return respond(StatusCode::OK, metrics::CONTENT_TYPE, metrics::render(hub)),
        ["api", "v1", "gateway"] => return json(api::gateway(hub)),
        ["api", "v1", "batteries"] => return json(api::batteries(hub)),
        ["api", "v1", "batteries", name] => {
            return match hub.site().battery(name) {
                Some(battery) => json(api::battery(battery)),
                None => error(StatusCode::NOT_FOUND, NO_SUCH_BATTERY),
            };
        }
        ["api", "v1", "batteries", name, "trend"] => Subject::Trend(name.to_owned()),
        ["api", "v1", "batteries", name, "records"] => Subject::Records(name.to_owned()),
        ["api", "v1", "records", id] => Subject::Record(id.to_owned()),
        ["api", "v1", "packs"] => Subject::Packs,
        ["api", "v1", "packs", ref serial @ ..] => {
            Subject::Pack(history::decode(&serial.join("/")))
        }
        _ => {
            return error(
                StatusCode::NOT_FOUND,
                "no such page; try /, /metrics or /api/v1/batteries",
            );
        }
    };
    history::answer(subject, query, hub, archive).await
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

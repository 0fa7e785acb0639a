//! The status page's files, embedded in the binary.

macro_rules! assets {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("page/", $name)))),*] };
}

const ASSETS: &[(&str, &str)] = assets![
    "api.js",
    "battery.css",
    "battery.js",
    "chart.js",
    "condition.js",
    "dom.js",
    "gateway.js",
    "index.html",
    "overview.css",
    "overview.js",
    "page.css",
    "page.js",
    "poller.js",
    "widgets.js",
    "words.js",
];

/// The content type and content of the file at a URL's path.
pub fn asset(path: &str) -> Option<(&'static str, &'static str)> {
    let name = if path == "/" { "index.html" } else { path.strip_prefix('/')? };
    let &(_, content) = ASSETS.iter().find(|&&(known, _)| known == name)?;
    let content_type = match name.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        _ => "text/html; charset=utf-8",
    };
    Some((content_type, content))
}

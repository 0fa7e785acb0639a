//! The status page's files, embedded in the binary.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde_json::json;

use crate::model::{AlarmCode, Quantity, Spec, Totals};
use crate::profile::CODED_PROFILES;

/// The page's words for quantities, alarms and cells. It is made from the model, so that the page
/// need not repeat them.
static MODEL: LazyLock<String> = LazyLock::new(|| {
    let quantity =
        |spec: &Spec| json!({ "key": spec.key, "title": spec.title, "unit": spec.unit.symbol() });
    let model = json!({
        "quantities": Vec::from_iter(Quantity::ALL.iter().map(|each| quantity(each.spec()))),
        "totals": Vec::from_iter(Totals::SPECS.iter().map(quantity)),
        "alarmTitles": BTreeMap::from_iter(AlarmCode::ALL.iter().map(|code| (code.key(), code.title()))),
        "cellNouns": BTreeMap::from_iter(CODED_PROFILES.iter().map(|profile| (&profile.name, profile.cell_noun))),
    });
    format!("export const MODEL = {model};\n")
});

macro_rules! assets {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("page/", $name)))),*] };
}

const ASSETS: &[(&str, &str)] = assets![
    "api.js",
    "archive.js",
    "battery.css",
    "battery.js",
    "cellmap.js",
    "chart.js",
    "condition.js",
    "dom.js",
    "gateway.js",
    "graph.js",
    "history.css",
    "index.html",
    "overview.css",
    "overview.js",
    "packs.js",
    "page.css",
    "page.js",
    "poller.js",
    "records.js",
    "trend.js",
    "widgets.js",
    "words.js",
];

/// The content type and content of the file at a URL's path.
pub fn asset(path: &str) -> Option<(&'static str, &'static str)> {
    let name = if path == "/" {
        "index.html"
    } else {
        path.strip_prefix('/')?
    };
    let file = || {
        ASSETS
            .iter()
            .find(|&&(known, _)| known == name)
            .map(|&(_, content)| content)
    };
    let content = if name == "model.js" {
        MODEL.as_str()
    } else {
        file()?
    };
    let content_type = match name.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        _ => "text/html; charset=utf-8",
    };
    Some((content_type, content))
}

//! Writes a table as a CSV file to download.

use hyper::StatusCode;
use hyper::header::{CONTENT_DISPOSITION, HeaderValue};

use crate::http::response::{Response, error, respond};

/// A spreadsheet runs a field that starts with one of these as a formula.
const FORMULA_STARTS: [char; 4] = ['=', '+', '-', '@'];

/// Makes free text safe to open in a spreadsheet.
pub fn text(text: &str) -> String {
    match text.trim_start().starts_with(FORMULA_STARTS) {
        true => format!("'{text}"),
        false => text.to_owned(),
    }
}

/// The first row is the header. The file is named after `name`.
pub fn download(name: &str, rows: impl Iterator<Item = Vec<String>>) -> Response {
    let mut response = match write(rows) {
        Ok(body) => respond(StatusCode::OK, "text/csv; charset=utf-8", body),
        Err(cause) => return error(StatusCode::INTERNAL_SERVER_ERROR, &cause.to_string()),
    };
    let name = name.replace(|it: char| !it.is_ascii_alphanumeric() && it != '-', "_");
    if let Ok(value) = HeaderValue::try_from(format!("attachment; filename=\"{name}.csv\"")) {
        response.headers_mut().insert(CONTENT_DISPOSITION, value);
    }
    response
}

fn write(mut rows: impl Iterator<Item = Vec<String>>) -> csv::Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.try_for_each(|row| writer.write_record(row))?;
    writer
        .into_inner()
        .map_err(|error| error.into_error().into())
}

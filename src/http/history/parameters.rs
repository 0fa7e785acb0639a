//! Reads the query string of a route of the archive.

use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::archive::millis;
use crate::model::Timestamp;

/// A larger Unix time counts milliseconds, as Grafana's do. In seconds it would be after 5000.
const MAX_UNIX_SECONDS: f64 = 1e11;

/// Times are in milliseconds since 1970.
#[derive(Debug, PartialEq, Eq)]
pub struct Parameters {
    pub from: Option<i64>,
    pub to: i64,
    pub is_csv: bool,
    /// The most points or rows that the client wants.
    limit: Option<usize>,
}

impl Parameters {
    /// An empty value means the default.
    pub fn parse(query: &str, now: i64) -> Result<Self, String> {
        let mut parameters = Self {
            from: None,
            to: now,
            is_csv: false,
            limit: None,
        };
        let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
        for (key, value) in pairs.filter(|(_, value)| !value.is_empty()) {
            let value = decode(value);
            let wrong = |fix| format!("{key}={value} cannot be read; use {fix}");
            let time = || {
                parse_time(&value, now)
                    .ok_or_else(|| wrong("a time such as 2026-03-01T08:00:00Z, 2026-03-01 or -7d"))
            };
            match key {
                "from" => parameters.from = Some(time()?),
                "to" => parameters.to = time()?,
                "format" if matches!(&*value, "csv" | "json") => parameters.is_csv = value == "csv",
                "format" => return Err(wrong("csv or json")),
                "limit" => {
                    let limit = value.parse().ok().filter(|&limit| limit > 0);
                    parameters.limit = Some(limit.ok_or_else(|| wrong("a whole number above 0"))?);
                }
                _ => {
                    return Err(format!(
                        "there is no parameter {key}; use from, to, limit or format"
                    ));
                }
            }
        }
        if parameters.from.is_some_and(|from| from > parameters.to) {
            return Err(
                "from is later than to, which is now by default; give an earlier from".to_owned(),
            );
        }
        Ok(parameters)
    }

    pub fn limit(&self, default: usize, max: usize) -> usize {
        self.limit.unwrap_or(default).min(max)
    }
}

/// A plus sign stays one, since people paste times with a zone into URLs.
pub fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn parse_time(text: &str, now: i64) -> Option<i64> {
    if text == "now" {
        return Some(now);
    }
    if let Some(age) = text.strip_prefix("now").unwrap_or(text).strip_prefix('-') {
        return Some((now - millis(humantime::parse_duration(age).ok()?)).max(0));
    }
    let time = if let Ok(number) = text.parse::<f64>() {
        let seconds = if number > MAX_UNIX_SECONDS {
            number / 1000.0
        } else {
            number
        };
        Timestamp::from_epoch(Duration::try_from_secs_f64(seconds).ok()?)
    } else if text.split_once('-')?.0.parse::<u16>().ok()? < 1970 {
        return Some(0);
    } else {
        Timestamp::parse(text).or_else(|| Timestamp::parse(&format!("{text}T00:00:00Z")))?
    };
    Some(millis(time.since_epoch()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2026-03-01T00:00:00Z.
    const MARCH: i64 = 1_772_323_200_000;
    const NOW: i64 = MARCH + 7_200_000;

    #[test]
    fn each_way_to_write_a_time_gives_the_same_time() {
        let forms = "2026-03-01 2026-03-01T00:00:00Z 2026-03-01T08:00:00+08:00 \
            2026-03-01T08%3A00%3A00%2B08%3A00 1772323200 1772323200000 -2h now-120m";
        for text in forms.split(' ') {
            let parameters = Parameters::parse(&format!("from={text}&to="), NOW).unwrap();
            assert_eq!(
                (parameters.from, parameters.to),
                (Some(MARCH), NOW),
                "{text}"
            );
        }
    }

    #[test]
    fn a_time_before_1970_is_the_start_of_everything() {
        for text in ["0001-01-01T00:00:00Z", "-500y"] {
            assert_eq!(parse_time(text, NOW), Some(0));
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn any_range_that_is_accepted_runs_forwards(query in "((from|to)=-?[0-9]{1,20}[dye]?&){1,2}") {
            crate::fuzzing::query(query.as_bytes());
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for (query, word) in [
            ("from=monday", "from=monday"),
            ("to=NaN", "to=NaN"),
            ("from=-1h&to=-2h", "later than"),
            ("format=xls", "csv or json"),
            ("limit=0", "above 0"),
            ("form=-1h", "no parameter form"),
        ] {
            assert!(
                Parameters::parse(query, NOW).unwrap_err().contains(word),
                "{query}"
            );
        }
    }
}

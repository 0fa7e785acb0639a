//! An error that says where, what and how to mend it.

#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    /// `file:line`, or the name of an environment variable.
    pub place: String,
    pub problem: String,
}

/// Advice for a word that is none of `known`: the nearest, or else all of them.
pub fn closest(word: &str, known: &[&str]) -> String {
    let word = word.to_lowercase().replace('-', "_");
    let distance = |candidate: &str| {
        let is_part = word.len() > 2 && (candidate.contains(&word) || word.contains(candidate));
        strsim::damerau_levenshtein(&word, candidate).min(if is_part { 2 } else { usize::MAX })
    };
    match known.iter().min_by_key(|candidate| distance(candidate)) {
        Some(nearest) if distance(nearest) <= 2.max(word.len() / 4) && word.len() > 2 => {
            format!("did you mean `{nearest}`?")
        }
        _ => format!("use one of: {}", known.join(", ")),
    }
}

//! Errors as one line of text, for a reply, a status or the log.

/// An error and its causes on one line, leaving out any cause that the line already quotes.
pub fn explain(error: &anyhow::Error) -> String {
    let mut line = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line
}

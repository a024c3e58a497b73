//! Which answer a call gets when no constituent takes its caller (TS 24.379 6.3.3.1.13.7).

use crate::sip::message::Reply;

/// Why one constituent has not taken a caller. Those with a text have the `Warning` that came.
#[derive(Debug, Clone, PartialEq)]
pub enum Denial {
    /// 404 with 113.
    NoDocument(String),
    /// 403 with 106 or 109.
    NotAuthorised(String),
    /// Any other response, or none.
    Other,
    /// Too many questions to its provider are open.
    Unasked,
}

/// The denials are in the order in which they came. Any 404 wins, and otherwise only the last one counts.
pub fn refusal(denials: &[Denial]) -> Reply {
    match denials.iter().rfind(|denial| matches!(denial, Denial::NoDocument(_))).or(denials.last()) {
        _ if denials.contains(&Denial::Unasked) => Reply::unavailable("too many calls are being looked up"),
        Some(Denial::NoDocument(warning)) => Reply::new(404, "").with("Warning", warning),
        Some(Denial::NotAuthorised(warning)) => Reply::new(403, "").with("Warning", warning),
        _ => Reply::new(403, ""),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_404_wins_and_otherwise_the_last_answer_decides() {
        let missing = || Denial::NoDocument("399 a \"113 x\"".into());
        let barred = |code: u16| Denial::NotAuthorised(format!("399 b \"{code} y\""));
        for (denials, outcome) in [
            (vec![missing()], (404, Some(113))),
            (vec![missing(), barred(106)], (404, Some(113))),
            (vec![missing(), Denial::Other], (404, Some(113))),
            (vec![barred(106), missing()], (404, Some(113))),
            (vec![barred(106), barred(109)], (403, Some(109))),
            (vec![Denial::Other, barred(106)], (403, Some(106))),
            (vec![barred(106), Denial::Other], (403, None)),
        ] {
            let reply = refusal(&denials);
            assert_eq!((reply.status, reply.code()), outcome, "{denials:?}");
        }
    }
}

//! What is in the stores of `tests/stores`.

use serde_json::json;

use super::{EMS, FIRE, FLOOD, Provider, by_id, home};

pub const FORMAT_1: &[u8] = include_bytes!("../stores/format-1.db");

/// Adds so many large groups to format 1 that its migration takes many writes.
pub const BALLAST_OF_FORMAT_1: &str = "
    WITH RECURSIVE n (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM n WHERE n < 5000)
    INSERT INTO groups SELECT 'sip:' || n || '@north.example', etag, owner, 'copy' || n, modified, 0,
        replace(content, 'sip:odd@', 'sip:' || n || '@') FROM n, groups WHERE name = 'odd'";

impl Provider {
    /// Asserts that every ETag, byte, temporary group, mark and owed removal of format 1 is served.
    pub fn has_all_of_format_1(&self) {
        self.write("released.db", FORMAT_1);
        let released = rusqlite::Connection::open(self.path("released.db")).unwrap();
        let mut query = released
            .prepare("SELECT id, owner, name, etag, content FROM groups WHERE owner IS NOT NULL")
            .unwrap();
        let rows =
            query.query_map([], |row| <(String, String, String, String, String)>::try_from(row)).unwrap();
        let rows: Vec<_> = rows.map(Result::unwrap).collect();
        assert_eq!(rows.len(), 5);
        for (id, owner, name, etag, content) in rows {
            for path in [by_id(&id), home(&owner, &name)] {
                let read = self.user("chief").get(&path).is(200);
                assert_eq!((read.etag(), &read.body), (format!("\"{etag}\""), &content));
            }
        }
        let member =
            self.json(&["group", "show", FIRE, "--json"])["members"][0]["uri"].as_str().unwrap().to_owned();
        assert!(self.run(&["group", "list", "--member", &member]).ok().contains(FIRE));
        let regroups = self.json(&["regroup", "list", "--json"]);
        let ties = |kind: &str| -> Vec<_> {
            regroups[kind]
                .as_array()
                .unwrap()
                .iter()
                .map(|tie| json!([tie["group"], tie["temporary_group"]]))
                .collect()
        };
        assert_eq!(regroups["temporary_groups"][0]["constituents"], json!([FIRE, EMS]));
        assert_eq!(
            ties("marks"),
            [json!([self.id("boats"), "sip:harbour@south.example"]), json!([FIRE, FLOOD])]
        );
        assert_eq!(ties("owed_removals"), [json!(["sip:rescue@south.example", self.id("storm")])]);
    }
}

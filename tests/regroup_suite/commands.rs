//! An operator forms and dissolves temporary groups, and edits their constituents, wherever they are kept.

use super::federation;
use crate::support::*;

#[test]
fn a_temporary_group_is_formed_and_dissolved_by_command_and_edits_keep_its_marks() {
    let [north, mut south] = federation(["north", "south"]);
    let (fire, ems) = (north.create("fire", &[CY], ""), south.create("ems", &[BO, ANA], ""));
    let forming = format!("regroup form {FLOOD} {FIRE} {EMS} --as");
    north.does(&format!("{forming} {ANA}")).fails("may_regroup");
    north
        .does(&format!("regroup form {FLOOD} {FIRE} sip:none@south.example --as {}", north.id("dispatch")))
        .fails("404");
    north.does(&format!("{forming} {}", north.id("dispatch"))).ok();
    north.user("cy").get(&by_id(FLOOD)).is(200).has(EMS);

    north.does(&format!("group add {FIRE} {BO}")).ok();
    north.user("ana").get(&fire).has(BO).has(FLOOD);
    north.does(&format!("group remove {FIRE} {CY}")).ok();
    assert_eq!(north.members(FIRE), [BO]);
    north.does(&format!("group delete {FIRE} --yes")).fails("dissolved first");
    north.does(&format!("group delete {FLOOD} --yes")).fails("regroup dissolve");
    north.does(&format!("group set {FLOOD} --priority 3")).fails("priority");
    north.does(&format!("regroup dissolve {FIRE}")).fails("no temporary group");

    north.does(&format!("group show {EMS}")).fails("--as");
    north.does(&format!("group add {EMS} {CY}")).fails("partner south");
    north.does(&format!("group show sip:none@south.example --as {CY}")).fails("404");
    let seen = north.does(&format!("group show {EMS} --as {ANA}")).ok();
    assert!(seen.contains(FLOOD), "{seen}");
    assert_eq!(
        north.does(&format!("group show {EMS} --as {ANA} --xml")).ok(),
        north.user("ana").get(&ems).body
    );

    south.kill();
    assert!(north.does(&format!("regroup dissolve {FLOOD}")).ok().contains("still has its mark"));
    north.user("ana").get(&fire).lacks(FLOOD);
    let ana = south.start().user("ana");
    eventually("the gateway has finished the command's work", || !ana.get(&ems).is(200).body.contains(FLOOD));
    north.does(&format!("group delete {FIRE} --yes")).ok();
    north.user("ana").get(&fire).is(404);
}

//! A mapping that no longer describes the application.

use serde_json::json;

use crate::rig::{Rig, mapping};

#[tokio::test]
async fn pages_that_have_lost_their_frame_watch_every_table_and_the_operator_is_told() {
    let (mut rig, mut file) = (Rig::start("").await, mapping());
    file["routes"][0]["frame"] = json!({"marks": ["<header", "<footer"]});
    std::fs::write(rig.config.mapping.as_ref().unwrap(), file.to_string()).unwrap();
    rig.server.reload(rig.config.clone()).await.unwrap();
    for (template, is_probed) in [("<header><footer>", true), ("<header><aside>", false), ("<header><footer>", true)] {
        *rig.app.footer.lock() = template.into();
        rig.write("UPDATE item SET name = CONCAT(name, '+')").await;
        for id in [1, 2, 3, 1] {
            rig.stored(&format!("/item/{id}")).await;
        }
        rig.server.reload(rig.config.clone()).await.unwrap();
        rig.write("INSERT INTO log VALUES ('a comment')").await;
        assert_eq!(rig.get("/item/1").await.1 == "shared", is_probed, "{template}");
        assert_eq!(rig.status().await["outdated_routes"] == json!(["/item/{id:int}"]), !is_probed);

        let mut doctor = tokio::process::Command::new(env!("CARGO_BIN_EXE_rowfresh"));
        doctor.args(["doctor", "--admin", &rig.server.admin.unwrap().to_string(), "--origin", &rig.config.origin[0]]);
        doctor.args(["--database", rig.config.database.as_ref().unwrap(), "--mapping"]).args(&rig.config.mapping);
        let said = String::from_utf8(doctor.output().await.unwrap().stdout).unwrap();
        assert_eq!(said.contains("/item/{id:int} are no longer those"), !is_probed, "{said}");
    }
}

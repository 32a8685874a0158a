//! Reading a table's triggers, and proving that this account could create them again.

use super::{
    connection::{Connection, refusal},
    error::{Result, StagingError},
    sql::{Path, literal, quoted},
};

/// MySQL's and MariaDB's error numbers for a `FOLLOWS` that names no trigger.
const NO_SUCH_ANCHOR: [u16; 2] = [3011, 4031];
/// The error number for an account without SUPER that creates a trigger while the binlog is on.
const BINLOG_NEEDS_SUPER: u16 = 1419;
/// The error number for a missing global privilege, which the server's message names.
const NEEDS_PRIVILEGE: u16 = 1227;

/// What it takes to create a trigger again.
pub struct Trigger {
    pub name: String,
    /// The `SET` statement for the SQL mode and the character set in which it was created.
    pub settings: String,
    /// Its `CREATE TRIGGER` statement.
    pub definition: String,
}

/// The names and definers of a table's triggers, in the order in which they fire.
pub async fn list(db: &mut Connection, table: &Path) -> sqlx::Result<Vec<[String; 2]>> {
    let (schema, name) = (literal(&table.schema), literal(&table.name));
    db.rows(&format!(
        "SELECT trigger_name, definer FROM information_schema.triggers
         WHERE event_object_schema = {schema} AND event_object_table = {name} ORDER BY action_order"
    ))
    .await
}

impl Trigger {
    pub async fn read(db: &mut Connection, trigger: Path) -> sqlx::Result<Self> {
        let [_, mode, definition, characters, collation] = db.row(&format!("SHOW CREATE TRIGGER {trigger}")).await?;
        // The definition is sent as UTF-8, which only ASCII shares with other character sets.
        let characters = if definition.is_ascii() || characters.starts_with("utf8") { &characters } else { "utf8mb4" };
        let settings =
            format!("SET sql_mode = '{mode}', character_set_client = {characters}, collation_connection = {collation}");
        Ok(Self { name: trigger.name, settings, definition })
    }

    pub async fn create(&self, db: &mut Connection, schema: &str) -> sqlx::Result<()> {
        for statement in [&format!("USE {}", quoted(schema)), &self.settings, &self.definition] {
            db.run(statement).await?;
        }
        db.reset_session().await
    }
}

/// Fails unless this account could create each of a table's triggers. It changes nothing: the trial is a trigger that
/// is to follow one that does not exist, which the server notices only after it has checked every privilege.
pub async fn check_can_create(db: &mut Connection, table: &Path) -> Result<()> {
    for [name, definer] in list(db, table).await? {
        let account = definer.rsplitn(2, '@').map(quoted).filter(|part| part != "``");
        let account = account.reduce(|host, user| format!("{user}@{host}")).unwrap_or("CURRENT_USER".into());
        let Trigger { settings, .. } = Trigger::read(db, Path::new(&table.schema, &name)).await?;
        let trial = Path::new(&table.schema, "rowfresh_trial");
        let trial = format!(
            "CREATE DEFINER = {account} TRIGGER {trial} BEFORE INSERT ON {table} FOR EACH ROW \
             FOLLOWS rowfresh_absent SET @rowfresh = 0"
        );
        let outcome = async { db.run(&settings).await.and(db.reset_session().await).and(db.run(&trial).await) }.await;
        let Err(error) = outcome else { continue };
        let Some(refused) = refusal(&error) else { return Err(error.into()) };
        let cure = match refused.number() {
            number if NO_SUCH_ANCHOR.contains(&number) => continue,
            BINLOG_NEEDS_SUPER => "GRANT SUPER ON *.* TO it, or set log_bin_trust_function_creators = 1".into(),
            NEEDS_PRIVILEGE => format!("GRANT it that ON *.*, or connect as the trigger's definer, {definer}"),
            _ => "create the trigger afresh on staging, or drop it there".into(),
        };
        return Err(StagingError::Trigger {
            trigger: name,
            table: table.plain(),
            cause: refused.message().into(),
            cure,
        });
    }
    Ok(())
}

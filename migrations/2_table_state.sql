-- Journal 2: every table has a primary key, as `sql_require_primary_key` demands, and `table_state` is new.
-- A new journal starts from this file, and records the first as skipped. A journal 1 is read as it stands.

-- One row for each table whose rows are safe in the journal's table `copy_<id>`.
CREATE TABLE IF NOT EXISTS saved_table (
    id INT PRIMARY KEY,
    schema_name VARCHAR(64) NOT NULL,
    name VARCHAR(64) NOT NULL,
    column_list TEXT NOT NULL,
    checksum VARCHAR(20) NOT NULL,
    next_id VARCHAR(20) NOT NULL
) ENGINE InnoDB CHARACTER SET utf8mb4;

-- What the prober last knew of each saved table, by which a later run tells its changes from anybody else's.
CREATE TABLE table_state (
    table_id INT PRIMARY KEY,
    -- The table's CREATE_TIME, as a Unix time.
    created BIGINT NOT NULL,
    -- While a mutation stands: the condition that it stays within, and the checksum of those rows.
    mutated_rows LONGTEXT,
    mutated_checksum VARCHAR(20),
    -- The prober has begun a write that no transaction guards.
    in_flux BOOL NOT NULL DEFAULT FALSE,
    -- The application has written to the table while it answered the prober.
    application_writes BOOL NOT NULL DEFAULT FALSE,
    -- When the prober last wrote this row, as a Unix time.
    noted BIGINT NOT NULL
) ENGINE InnoDB CHARACTER SET utf8mb4;

-- The triggers that are set aside while their table is refilled, in the order in which they fire.
CREATE TABLE IF NOT EXISTS saved_trigger (
    table_id INT NOT NULL,
    place INT NOT NULL,
    name VARCHAR(64) NOT NULL,
    settings TEXT NOT NULL,
    definition LONGTEXT NOT NULL,
    PRIMARY KEY (table_id, place)
) ENGINE InnoDB CHARACTER SET utf8mb4;

-- The general log's settings, while the prober has changed them, and whether its table was empty. One row at most.
CREATE TABLE IF NOT EXISTS saved_log (
    general_log INT PRIMARY KEY,
    log_output VARCHAR(20) NOT NULL,
    was_empty INT NOT NULL
) ENGINE InnoDB CHARACTER SET utf8mb4;

-- Left by three batchers that were killed. From pg_dump, without the schema.
CREATE TABLE batcher_ledger (
    writer uuid NOT NULL,
    committed bigint NOT NULL,
    fenced bigint NOT NULL,
    updated_at timestamp with time zone NOT NULL
);
COMMENT ON TABLE batcher_ledger IS 'effect-pg-batcher ledger, format 1';
INSERT INTO batcher_ledger VALUES ('4e55ea40-b757-44dd-825a-9b62afc5fd6f', 1, 0, '2026-12-20 05:19:11.344823+00');
INSERT INTO batcher_ledger VALUES ('f69fd477-8a3e-446a-9ac1-ca2753dd386b', 3, 0, '2026-12-20 05:19:12.836724+00');
INSERT INTO batcher_ledger VALUES ('da140dff-d0f0-4e67-949b-0572cf297ea9', 3, 0, '2026-12-20 05:19:14.426163+00');
ALTER TABLE ONLY batcher_ledger
    ADD CONSTRAINT batcher_ledger_pkey PRIMARY KEY (writer);

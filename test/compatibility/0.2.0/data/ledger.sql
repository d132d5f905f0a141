-- Left by three batchers that were killed. From pg_dump, without the schema.
CREATE TABLE batcher_ledger (
    writer uuid NOT NULL,
    committed bigint NOT NULL,
    fenced bigint NOT NULL,
    updated_at timestamp with time zone NOT NULL
);
COMMENT ON TABLE batcher_ledger IS 'effect-pg-batcher ledger, format 1';
INSERT INTO batcher_ledger VALUES ('53b83558-4aba-46d4-8aeb-72a3c0bcc9d4', 1, 0, '2026-12-21 17:29:06.314076+00');
INSERT INTO batcher_ledger VALUES ('dbb621cf-992e-4507-994c-a4f66487dd15', 2, 0, '2026-12-21 17:29:07.120983+00');
INSERT INTO batcher_ledger VALUES ('36b8b4b2-54ba-498b-8c50-8d35e9905170', 3, 0, '2026-12-21 17:29:08.011663+00');
ALTER TABLE ONLY batcher_ledger
    ADD CONSTRAINT batcher_ledger_pkey PRIMARY KEY (writer);

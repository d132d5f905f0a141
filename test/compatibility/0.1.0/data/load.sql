-- Left, with rejects.ndjson, by a kill -9 of this command. From pg_dump, without the schema.
--   pg-batcher load people.csv --table t --resume people --rejects rejects.ndjson
CREATE TABLE batcher_loads (
    id text NOT NULL,
    target text NOT NULL,
    file_sha256 text NOT NULL,
    line bigint NOT NULL,
    rejected bigint NOT NULL,
    owner uuid NOT NULL,
    updated_at timestamp with time zone NOT NULL
);
COMMENT ON TABLE batcher_loads IS 'effect-pg-batcher load log, format 1';
CREATE TABLE t (
    n integer,
    name text,
    joined date,
    CONSTRAINT t_n_check CHECK ((n > 0))
);
INSERT INTO batcher_loads VALUES ('people', 't', '4248b5e8f1aaad93da58b55dd8ec6f68ec13ba30bb14a4a4e96a445d4b6287bb', 10, 2, '5888821f-fcaf-4371-89b4-8e5273d4a458', '2026-12-20 05:19:16.224018+00');
INSERT INTO t VALUES (1, 'Ann', '2025-01-13');
INSERT INTO t VALUES (2, 'Bo', '2025-03-02');
INSERT INTO t VALUES (3, 'Cy
on two lines', '2025-03-04');
INSERT INTO t VALUES (4, 'Zoë', '2025-03-05');
INSERT INTO t VALUES (5, 'Di, quoted', '2025-03-07');
ALTER TABLE ONLY batcher_loads
    ADD CONSTRAINT batcher_loads_pkey PRIMARY KEY (id);

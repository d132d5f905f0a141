CREATE TABLE readings (value int CHECK (value >= 0));

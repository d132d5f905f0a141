CREATE TABLE users (
  id serial PRIMARY KEY, name varchar(255) NOT NULL UNIQUE, balance numeric(10,2) NOT NULL, created_date date NOT NULL
);

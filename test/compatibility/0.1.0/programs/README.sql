CREATE TABLE users (
  id serial PRIMARY KEY, name varchar(255) NOT NULL, balance numeric(10,2) NOT NULL, created_date date NOT NULL
);

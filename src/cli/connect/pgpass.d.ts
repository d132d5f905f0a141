declare module "pgpass" {
  const pgpass: (
    wanted: { host: string; port: number; database: string; user: string },
    done: (password: string | undefined) => void
  ) => void
  export default pgpass
}

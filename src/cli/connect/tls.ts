/** Whether a connection is encrypted, and how the server's certificate is checked. */
import * as fs from "node:fs"
import * as path from "node:path"
import { type ConnectionOptions, createSecureContext, rootCertificates, type SecureVersion } from "node:tls"
import { refuse } from "../refusal.ts"
import { type Keywords, userFolder } from "./keywords.ts"

export interface TlsPolicy {
  /** `undefined` for no TLS. */
  readonly options: ConnectionOptions | undefined
  /** When to go on without TLS. */
  readonly givesWay: "never" | "if the server has none" | "if it fails"
}

const modes = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full", "no-verify"]

/** Unlike libpq's, every mode but `no-verify` checks the certificate. */
export const tlsPolicy = (keywords: Keywords): TlsPolicy => {
  const { requiressl, sslrootcert } = keywords
  const mode = keywords.sslmode ?? (requiressl === "1" || sslrootcert === "system" ? "require" : undefined)
  if (mode !== undefined && !modes.includes(mode)) refuse(`sslmode must be one of ${modes.join(", ")}, not "${mode}".`)
  if (mode === "disable") return { options: undefined, givesWay: "never" }
  const root = sslrootcert === "system" ? undefined : read(keywords, "sslrootcert", "root.crt")
  const cert = read(keywords, "sslcert", "postgresql.crt")
  const key = cert
    && (read(keywords, "sslkey", "postgresql.key") ?? refuse("sslcert needs its private key, as sslkey."))
  const options: ConnectionOptions = {
    ca: root === undefined || sslrootcert !== undefined ? root : [root, ...rootCertificates],
    cert,
    key,
    passphrase: keywords.sslpassword,
    crl: read(keywords, "sslcrl", "root.crl"),
    minVersion: keywords.ssl_min_protocol_version as SecureVersion | undefined,
    maxVersion: keywords.ssl_max_protocol_version as SecureVersion | undefined,
    ...mode === "no-verify" && { rejectUnauthorized: false },
    // Anyone can have a public authority sign for some other name.
    ...mode === "verify-ca" && sslrootcert !== undefined && root !== undefined
      && { checkServerIdentity: () => undefined }
  }
  try {
    createSecureContext(options)
  } catch (error) {
    refuse(`Cannot use sslcert, sslkey, sslpassword or another TLS setting: ${(error as Error).message}.`)
  }
  const isOptional = mode === undefined || mode === "allow" || mode === "prefer"
  const isAskedFor = (mode ?? sslrootcert ?? keywords.sslcert) !== undefined
  return { options, givesWay: !isOptional ? "never" : isAskedFor ? "if the server has none" : "if it fails" }
}

const read = (keywords: Keywords, keyword: keyof Keywords, usualName: string): string | undefined => {
  const file = keywords[keyword] ?? path.join(userFolder(), usualName)
  try {
    return fs.readFileSync(file, "utf8")
  } catch (error) {
    return keywords[keyword] && refuse(`Cannot read the ${keyword} file: ${(error as Error).message}.`)
  }
}

/** What to do about the error, if it is that the server's certificate did not pass. */
export const certificateAdvice = (cause: unknown): string | undefined => {
  const { code = "" } = (cause ?? {}) as { code?: string }
  const skip = "or skip the check with sslmode=no-verify."
  if (code === "ERR_TLS_CERT_ALTNAME_INVALID") {
    return `Connect by a name in the certificate, check only its signer with sslmode=verify-ca and sslrootcert=FILE, ${skip}`
  }
  return /^(?!ERR_SSL).*(CERT|CRL|UNABLE_TO_|INVALID_CA|INVALID_PURPOSE)/.test(code)
    ? `Name the certificate of the authority that signed the server's with sslrootcert=FILE or PGSSLROOTCERT, ${skip}`
    : undefined
}

// Where a request says who is asking. No list of names is complete, so each use errs on its safe side.
import { parseUrl } from './url.js';

const SECRET_HEADER = /auth|cookie|token|key|secret|session|signature|credential|jwt|passw/;

/** Names that look like a credential's, but whose value differs from one request to the next. */
const PER_REQUEST_HEADER =
  /idempoten|signature|nonce|time|date|[cx]srf|continuation|page|next|partition|cache|routing|request|socket/;

const SECRET_PARAMETER =
  /^(api[-_]?(key|token)|(access|auth|private)[-_]?(key|token)|client[-_]?secret|subscription-key|appid)$/i;

/** The fields of a signed `Authorization` that name the signer: AWS, OAuth 1, Digest, Hawk and kin. */
const SIGNER = /\b(credential|keyid|id|username|oauth_consumer_key|oauth_token)="?[^",&/\s]+/gi;

/** Schemes that put a colon between the signer and the signature: Azure Storage, older S3 and kin. */
const SIGNER_BEFORE_COLON = /^(sharedkey(lite)?|aws|oss|hmac\S*) [^\s:=]+(?=:)/i;

/** A signature differs for each request, so only its signer tells the account. */
function signerIn(authorization: string): string | undefined {
  const fields = /[,&]/.test(authorization) ? authorization.match(SIGNER) : undefined;
  return fields?.join() ?? SIGNER_BEFORE_COLON.exec(authorization)?.[0];
}

/** A bare `key` is as often an item's as a caller's. Google's are told by their start. */
const isSecretParameter = ([name, value]: [string, string]): boolean =>
  SECRET_PARAMETER.test(name) || (name === 'key' && value.startsWith('AIza'));

/** Takes out every header that may be a credential. */
export function dropCredentials(headers: Headers): void {
  for (const name of [...headers.keys()]) {
    if (SECRET_HEADER.test(name) && !name.includes('idempoten')) headers.delete(name);
  }
}

/** A URL's `search` without its credentials, and otherwise as it was written. */
export function withoutCredentials(search: string): string {
  const kept = search
    .slice(1)
    .split('&')
    .filter((pair) => ![...new URLSearchParams(pair)].some(isSecretParameter))
    .join('&');
  return kept && `?${kept}`;
}

/** What stays the same among the requests of one account. It is a secret: keep only a digest of it. */
export function credentialsIn(url: string, headers: Headers): string[] {
  const found: string[] = [];
  for (const [name, value] of headers) {
    if (!SECRET_HEADER.test(name) || PER_REQUEST_HEADER.test(name)) continue;
    const signer = name === 'authorization' ? signerIn(value) : undefined;
    found.push(`${name}: ${signer ?? value}`);
  }
  const parsed = /[?@]/.test(url) ? parseUrl(url) : undefined;
  if (parsed?.username) found.push(`${parsed.username}:${parsed.password}`);
  for (const pair of parsed?.searchParams ?? [])
    if (isSecretParameter(pair)) found.push(pair.join());
  return found;
}

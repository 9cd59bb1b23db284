// Finds the credentials in a request's headers and URL, by their names. A failover uses this to
// keep them from other origins, and the adaptive rate limit to tell accounts apart. No list of
// names is complete, so each of the two errs in the direction that is safe for it.
import { parseUrl } from './url.js';

const SECRET_HEADER = /auth|cookie|token|key|secret|session|signature|credential|jwt|passw/;

/** Names that look like a credential's, but whose value changes with every request. */
const PER_REQUEST_HEADER =
  /idempoten|signature|nonce|time|date|[cx]srf|continuation|page|next|partition|cache|routing|request|socket/;

const SECRET_PARAMETER =
  /^(api[-_]?(key|token)|(access|auth|private)[-_]?(key|token)|client[-_]?secret|subscription-key|appid)$/i;

/**
 * The fields that name the signer in a signed `Authorization` header, as in AWS, OAuth 1, Digest
 * and Hawk.
 */
const SIGNER = /\b(credential|keyid|id|username|oauth_consumer_key|oauth_token)="?[^",&/\s]+/gi;

/** Schemes that put a colon between signer and signature, such as Azure Storage and older S3. */
const SIGNER_BEFORE_COLON = /^(sharedkey(lite)?|aws|oss|hmac\S*) [^\s:=]+(?=:)/i;

/** The signer in a signed header. The signature differs each time, so it identifies no account. */
function signerIn(authorization: string): string | undefined {
  const fields = /[,&]/.test(authorization) ? authorization.match(SIGNER) : undefined;
  return fields?.join() ?? SIGNER_BEFORE_COLON.exec(authorization)?.[0];
}

/**
 * A parameter named `key` identifies an item as often as a caller. It counts as a secret only if it
 * has the prefix of a Google API key.
 */
const isSecretParameter = ([name, value]: [string, string]): boolean =>
  SECRET_PARAMETER.test(name) || (name === 'key' && value.startsWith('AIza'));

/** Deletes every header that may be a credential. */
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

/**
 * The credentials that stay the same across one account's requests. The result is secret, so keep
 * only a digest of it.
 */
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

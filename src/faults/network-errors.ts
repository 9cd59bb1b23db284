// What runtimes and clients throw when a connection fails. Patterns are anchored, since a message
// can quote a user's data.

/** No connection was made, so no byte of the request left. */
export const NOT_CONNECTED_CODES = [
  // Node and Bun
  'ECONNREFUSED',
  'ENOTFOUND',
  'EAI_AGAIN',
  'EADDRINUSE',
  'ERR_SOCKET_CONNECTION_TIMEOUT',
  'ERR_SOCKET_CLOSED_BEFORE_CONNECTION',
  'ERR_TLS_HANDSHAKE_TIMEOUT',
  // Node's `dns.resolve`, which DNS caches use
  'ESERVFAIL',
  // undici
  'UND_ERR_CONNECT_TIMEOUT',
  'UND_ERR_PRX_CONN',
  // Older Bun
  'ConnectionRefused',
  'FailedToOpenSocket',
  // Capacitor on Android
  'ConnectException',
  'NoRouteToHostException',
  'UnknownHostException',
  // Electron, whose messages are these after `net::`
  'ERR_CONNECTION_REFUSED',
  'ERR_NAME_NOT_RESOLVED',
  'ERR_NAME_RESOLUTION_FAILED',
  'ERR_PROXY_CONNECTION_FAILED',
  'ERR_TUNNEL_CONNECTION_FAILED',
];

/** The connection failed or stalled, perhaps after the request had left. */
export const CONNECTION_LOST_CODES = [
  // Node and Bun
  'ECONNRESET',
  'ECONNABORTED',
  'ETIMEDOUT',
  'EPIPE',
  'ENETDOWN',
  'ENETRESET',
  'ENETUNREACH',
  'EHOSTDOWN',
  'EHOSTUNREACH',
  'EADDRNOTAVAIL',
  'ENOBUFS',
  'ENOTCONN',
  'ERR_SOCKET_CLOSED',
  'ERR_STREAM_PREMATURE_CLOSE',
  'ERR_SSL_UNEXPECTED_EOF_WHILE_READING',
  'ERR_HTTP2_GOAWAY_SESSION',
  'ERR_HTTP2_INVALID_SESSION',
  'ERR_HTTP2_SESSION_ERROR',
  'ERR_HTTP2_STREAM_ERROR',
  'HPE_INVALID_EOF_STATE',
  // Node's `dns.resolve`, and database drivers
  'ETIMEOUT',
  // undici
  'UND_ERR_SOCKET',
  'UND_ERR_HEADERS_TIMEOUT',
  'UND_ERR_BODY_TIMEOUT',
  'UND_ERR_RES_CONTENT_LENGTH_MISMATCH',
  // agentkeepalive, request
  'ERR_SOCKET_TIMEOUT',
  'ESOCKETTIMEDOUT',
  // Older Bun
  'ConnectionClosed',
  'Timeout',
  // Capacitor on Android
  'SocketException',
  'SocketTimeoutException',
  // Electron
  'ERR_ADDRESS_UNREACHABLE',
  'ERR_CONNECTION_ABORTED',
  'ERR_CONNECTION_CLOSED',
  'ERR_CONNECTION_FAILED',
  'ERR_CONNECTION_RESET',
  'ERR_CONNECTION_TIMED_OUT',
  'ERR_CONTENT_LENGTH_MISMATCH',
  'ERR_EMPTY_RESPONSE',
  'ERR_HTTP2_PING_FAILED',
  'ERR_HTTP2_PROTOCOL_ERROR',
  'ERR_HTTP2_SERVER_REFUSED_STREAM',
  'ERR_INCOMPLETE_CHUNKED_ENCODING',
  'ERR_INTERNET_DISCONNECTED',
  'ERR_NETWORK_CHANGED',
  'ERR_NETWORK_IO_SUSPENDED',
  'ERR_QUIC_PROTOCOL_ERROR',
  'ERR_SOCKET_NOT_CONNECTED',
  'ERR_TIMED_OUT',
  // This library
  'LORIKEET_TIMEOUT',
];

/** The machine is out of sockets for now. The same codes from a file are no network failure. */
export const EXHAUSTED_CODES = ['EAGAIN', 'EMFILE', 'ENFILE'];

/** The `name` of a timeout, or its `type`. */
export const TIMEOUT_NAMES = [
  'TimeoutError', // `AbortSignal.timeout`, ky, got, AWS, Elasticsearch
  'APIConnectionTimeoutError', // Anthropic
  'AjaxTimeoutError', // RxJS
  'request-timeout', // node-fetch 2
  'body-timeout',
];

/** Errors that stand for a request with no response when their `status` is 0. */
export const NO_RESPONSE_NAMES = [
  'HttpErrorResponse', // Angular
  'AjaxError', // RxJS
  'AuthRetryableFetchError', // Supabase
];

/**
 * Browsers and React Native give no code, only a `TypeError` in their own words. Node's
 * "fetch failed" is left out: it says that for lasting faults too, and its cause has the code.
 */
export const TYPE_ERROR_MESSAGES = [
  // Chromium. Sentry adds the host in brackets.
  /^failed to fetch( \(|$)/i,
  // Chromium in a body, and Firefox
  /^network ?error/i,
  /^error in (input|body) stream/i,
  /^content-length header of network response exceeds/i,
  // Safari
  /^load failed/i,
  /^the (network connection was lost|internet connection appears|request timed out)/i,
  /^(could not connect to the server|a server with the specified hostname could not)/i,
  // React Native
  /^network request (failed|timed out)/i,
];

export const NOT_CONNECTED_MESSAGES = [
  // Node, under the code of a reset
  /^Client network socket disconnected before secure TLS/,
  // HTTP/2's promise that a request was not processed
  /^Stream closed with error code NGHTTP2_REFUSED_STREAM/,
  // Deno
  /^error sending request.*: (client error \(Connect\)|error trying to connect)/,
  // Expo on Android
  /^fetch failed: java\.net\.(UnknownHost|Connect|NoRouteToHost)Exception/,
];

export const CONNECTION_LOST_MESSAGES = [
  // undici, with no code or one that it also gives to other things
  /^Response does not match the HTTP\/1\.1 protocol \(Invalid EOF/,
  /^HTTP\/2: ("|stream)/,
  // Node and undici, where a client keeps only the message
  /^(other side closed|socket hang up)/,
  // axios and Azure, for a body that was cut
  /^stream has been aborted$/,
  /^Error reading response as text: (aborted|read E)/,
  // hpagent, for a proxy's response to CONNECT. The message is too common to prove that nothing was
  // sent.
  /^Bad response: 50[234]$/,
  // OpenAI, and the SDKs that are generated like it
  /^Request timed out\.$/,
  // Deno and Tauri
  /^(Network Error: )?error (sending request|reading a body)/,
  /^(Connection|Broken pipe).*\(os error/,
  /\(os error 100(5[0-4]|6[01])\)$/,
  // Expo
  /^fetch failed: .*(java\.(net|io)\.|okhttp|network|connect|hostname|timed out)/i,
];

/** A proxy's response to CONNECT. Each pattern captures the status. */
export const TUNNEL_MESSAGES = [
  /^Proxy response \((\d+)\) !== 200/, // undici
  /^Failed to establish tunnel .*: HTTP\/1\.\d (\d+)/, // Node
  /^tunneling socket could not be established, statusCode=(\d+)/, // tunnel, tunnel-agent
];

/** Where one message covers every failure, these words mark the ones that a retry will not cure. */
export const PERMANENT_FAILURE_WORDS =
  /certificate|corrupt message|invalid HTTP|\bSSL|cleartext|cancel|redirect|unsupported URL/i;

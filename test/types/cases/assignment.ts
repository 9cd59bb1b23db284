import {
  bulkhead,
  cache,
  circuitBreaker,
  fallback,
  handleResult,
  noOp,
  retry,
  timeout,
  wrap,
  type AnyPolicy,
  type Policy,
  type PolicyWrap,
} from 'lorikeet';
import { loadUser, typeOf, type User } from './support.js';

declare function accept<Type>(value: Type): void;
const orNull = fallback({ value: null });
const handle = handleResult((response: Response) => !response.ok);

// noOp() stands in for every policy.
accept<Policy>(noOp());
accept<Policy<Response>>(noOp());
accept<Policy<never>>(noOp());
accept<Policy<User, null>>(noOp());
export const standIn = <T, F>(): Policy<T, F> => noOp();

// So does whatever judges no result and adds none.
accept<Policy<User>>(retry());
accept<Policy<User>>(circuitBreaker());
accept<Policy<User>>(wrap(cache({ ttlMs: 1 }), bulkhead(1), timeout(1)));

// What a fallback adds may be widened, and never dropped.
accept<Policy<User, null>>(orNull);
accept<Policy<User, User | null>>(wrap(orNull, retry()));
// @ts-expect-error drops null
accept<Policy>(orNull);
// @ts-expect-error drops null
accept<Policy<User>>(orNull);
// @ts-expect-error drops null, written in place
accept<Policy<User>>(fallback({ value: null }));
// @ts-expect-error drops null, in a wrap
accept<Policy<User>>(wrap(retry(), fallback({ value: null })));
// @ts-expect-error drops null, in a wrap that stays one
accept<PolicyWrap<User>>(wrap(retry(), orNull));
// @ts-expect-error drops null, by the method
accept<Policy<User>>(retry().wrap(orNull));
// @ts-expect-error changes null to something else
accept<Policy<User, string>>(orNull);
// @ts-expect-error drops null, though compared member by member
accept<Policy<User>>({ ...orNull });
// @ts-expect-error drops whatever it may add
accept<Policy<never>>(orNull as AnyPolicy);

// What a matcher judges may be narrowed, and never widened.
accept<Policy<Response>>(retry({ handle }));
accept<Policy<Response & { extra: 1 }>>(retry({ handle }));
// @ts-expect-error it cannot judge everything
accept<Policy>(retry({ handle }));
// @ts-expect-error it cannot judge a user
accept<Policy<User>>(circuitBreaker({ handle }));
// @ts-expect-error it cannot judge null
accept<Policy<Response | null>>(wrap(timeout(1), retry({ handle })));

// AnyPolicy holds them all, for code that only watches.
accept<AnyPolicy[]>([noOp(), orNull, retry({ handle }), wrap(orNull, circuitBreaker({ handle }))]);
declare const unknownPolicy: AnyPolicy;
// @ts-expect-error nothing is known to be safe to run through it
unknownPolicy.execute(loadUser);

// An injected policy gives the type that it was declared with.
declare const injected: Policy<User, null>;
typeOf(await injected.execute(loadUser)).is<User | null>();

// Generic code may widen what a fallback adds, and may state the variance of its own policy types.
export const widen = <T, F, G>(policy: Policy<T, F>): Policy<T, F | G> => policy;
export const unwrap = <T, F, G>(policy: PolicyWrap<T, F>): Policy<T, F | G> => policy;
export const spread = <T, F>(policy: Policy<T, F>): Policy<T, F> => ({ ...policy });
export const watch = <T, F>(policy: PolicyWrap<T, F>): AnyPolicy => policy;
export interface Labelled<in T, out F> extends Policy<T, F> {
  readonly label: string;
}
declare function addedBy<T, F>(policy: Policy<T, F>): F;
typeOf(addedBy(orNull)).is<null>();
typeOf(addedBy(wrap(orNull, retry()))).is<null>();

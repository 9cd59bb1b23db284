// Each marked line must fail to compile with a hint, and no other line may fail.
import { fallback, retry, wrap, type Policy, type PolicyWrap } from 'lorikeet';

declare function plain(policy: Policy): void;
declare function forRows(options: { policy: Policy<string[]> }): void;
declare function asHinted(policy: Policy<string[], null>): void;
const orNull = fallback({ value: null });

plain(orNull); // error
plain(fallback({ value: ['spare'] })); // error
plain(wrap(orNull, retry())); // error
plain(retry().wrap(orNull)); // error
forRows({ policy: orNull }); // error
export const wrapped: PolicyWrap = wrap(orNull, retry()); // error

asHinted(orNull);
asHinted(wrap(orNull, retry()));

import {
  circuitBreaker,
  definePolicy,
  dependencyCall,
  fallback,
  handleResult,
  hedge,
  noOp,
  partition,
  policiesIn,
  PolicyRegistry,
  retry,
  timeout,
  wrap,
  type CircuitBreaker,
  type CircuitState,
  type Policy,
} from 'lorikeet';
import { loadResponse, loadUser, typeOf, type User } from './support.js';

const orNull = fallback({ value: null });
const handle = handleResult((response: Response) => !response.ok);
const key = () => 'key';

// A partition has the types of the policies that it makes.
typeOf(await partition({ key, create: () => circuitBreaker() }).execute(loadUser)).is<User>();
export const perHost = partition({
  key: ({ operationKey }) => operationKey ?? '',
  create: (name) => wrap(orNull, circuitBreaker({ name, handle })),
});
typeOf(await perHost.execute(loadResponse)).is<Response | null>();
// @ts-expect-error its breakers judge responses
perHost.execute(loadUser);
const mixed = partition({ key, create: (name) => (name ? orNull : retry({ handle })) });
typeOf(await mixed.execute(loadResponse)).is<Response | null>();
// @ts-expect-error some of its policies judge responses
mixed.execute(loadUser);
// @ts-expect-error drops null
export const dropped: Policy = partition({ key, create: () => orNull });
export const perKey = <T, F>(create: () => Policy<T, F>): Policy<T, F> =>
  partition({ key, create });

// A registry is typed by its map of names.
interface Policies {
  users: Policy<User, null>;
  breaker: CircuitBreaker<Response>;
}
export const registry = new PolicyRegistry<Policies>();
registry.set('users', orNull).set('users', noOp()).set('breaker', circuitBreaker({ handle }));
typeOf(registry.get('breaker').state).is<CircuitState>();
typeOf(await registry.get('users').execute(loadUser)).is<User | null>();
typeOf(await registry.getOrCreate('users', () => retry()).execute(loadUser)).is<User | null>();
typeOf(await wrap(registry.ref('users'), timeout(1)).execute(loadUser)).is<User | null>();
for (const [name] of registry) typeOf(name).is<'users' | 'breaker'>();
// @ts-expect-error no such name
registry.get('orders');
// @ts-expect-error not a breaker
registry.set('breaker', retry());
// @ts-expect-error adds a string
registry.set('users', fallback({ value: 'none' }));
// @ts-expect-error it judges responses
registry.ref('breaker').execute(loadUser);
// @ts-expect-error a ref is only a policy
void registry.ref('breaker').state;

// Without a map, it takes any name, and only policies that leave the result alone.
const untyped = new PolicyRegistry().set('any name', retry());
typeOf(await untyped.ref('any name').execute(loadUser)).is<User>();
// @ts-expect-error drops null
untyped.set('users', orNull);

// A custom policy passes the result on, and must declare what it adds.
export const custom = definePolicy({ kind: 'custom', run: (next) => next() });
typeOf(await wrap(custom, retry()).execute(loadUser)).is<User>();
const adds = definePolicy<unknown, null>({ kind: 'adds', run: (next) => next().catch(() => null) });
typeOf(await adds.execute(loadUser)).is<User | null>();
// @ts-expect-error adds null without saying so
definePolicy({ kind: 'adds', run: (next) => next().catch(() => null) });

// What a hedge's own action returns may reach the caller.
const elsewhere = hedge({ delayMs: 1, action: loadUser });
typeOf(await elsewhere.execute(loadUser)).is<User>();
// @ts-expect-error the result may be a user
export const response: Response = await elsewhere.execute(loadResponse);

// A dependency call has its request's and its result's types.
export const getUser = dependencyCall({
  name: 'getUser',
  execute: (id: number, { signal }) => (signal.throwIfAborted(), loadUser()),
  fallback: ({ request }) => (typeOf(request).is<number>(), null),
  policy: retry(),
});
typeOf(await getUser(1, { operationKey: 'profile' })).is<User | null>();
typeOf(await dependencyCall({ name: 'me', execute: loadUser })()).is<User>();
typeOf(await dependencyCall({ name: 'me', execute: loadUser, policy: orNull })()).is<User | null>();
// @ts-expect-error the request is a number
getUser('1');
// @ts-expect-error the policy judges responses
dependencyCall({ name: 'me', execute: loadUser, policy: retry({ handle }) });

// A policy that is found by its kind has that kind's members.
for (const { policy } of policiesIn(getUser, 'gate')) await policy.close();
for (const { policy } of policiesIn(getUser, 'adaptiveBulkhead')) typeOf(policy.limit).is<number>();
for (const { policy } of policiesIn(getUser, 'adaptiveThrottle')) {
  typeOf(policy.rejectionRate).is<number>();
}

for (const { policy } of policiesIn(getUser, 'bulkhead')) typeOf(policy.idle()).is<Promise<void>>();

import {
  allows,
  BOOLEAN,
  check,
  checkOptions,
  CONTEXT,
  either,
  FUNCTION,
  getProperty,
  isFunction,
  OBJECT,
  POLICY,
  resolveOption,
  type Context,
  type ExecuteOptions,
  type Policy,
} from '../engine/index.js';
import { countParameters } from './parameters.js';

export interface UsePolicyOptions {
  /**
   * Whether the method gets the context as its last argument. A context that the caller passes
   * there becomes the call's `parent`. Default: false.
   */
  passContext?: boolean;
  /** Gives each call's execute options from the method's arguments. */
  optionsFromArgs?: (...args: never[]) => ExecuteOptions | undefined;
}

/** A decorated method always returns a promise, so its type must say so. */
type AsyncMethod<T = unknown> = (...args: never[]) => PromiseLike<T>;

/**
 * A decorator cannot change a method's type, so the return type must already include `F`, the type
 * of any fallback result.
 */
type Allowing<Method extends AsyncMethod, F> = [F] extends [Awaited<ReturnType<Method>>]
  ? unknown
  : { 'the return type must allow the fallback': F };

/** Works as a standard decorator and as a legacy (`experimentalDecorators`) one. */
type PolicyDecorator<T, F> = {
  <Method extends AsyncMethod<T>>(
    method: Method,
    context: { readonly kind: 'method' } & Allowing<Method, F>,
  ): Method;
  <Method extends AsyncMethod<T>>(
    target: object,
    key: string | symbol,
    descriptor: TypedPropertyDescriptor<Method> & Allowing<Method, F>,
  ): TypedPropertyDescriptor<Method>;
};

/**
 * The parameter count of the method behind each wrapper. If a method has two of these decorators,
 * the upper one sees only the lower one's wrapper, and cannot count them in its source.
 */
const parameterCounts = new WeakMap<object, number>();

/**
 * Decorates a method so that it runs through a policy. In place of the policy you can give a
 * function that takes it from the instance on each call, which suits dependency injection.
 */
export function usePolicy<T = unknown, F = never>(
  policy: Policy<T, F> | ((instance: never) => Policy<T, F>),
  options: UsePolicyOptions = {},
): PolicyDecorator<T, F> {
  check('usePolicy', 'the policy', policy, either(POLICY, FUNCTION));
  checkOptions('usePolicy', options, { passContext: BOOLEAN, optionsFromArgs: FUNCTION });
  const { passContext, optionsFromArgs } = options;

  const decorate = (method: (...args: never[]) => unknown): AsyncMethod => {
    const parameterCount = parameterCounts.get(method) ?? countParameters(method);
    async function decorated(this: unknown, ...args: never[]): Promise<unknown> {
      const chosen = resolveOption(
        'usePolicy',
        'the policy function',
        policy,
        this as never,
        POLICY,
      ) as Policy;
      const executeOptions = optionsFromArgs?.apply(this, args);
      // Checked here too, since spreading it below would turn a promise into no options.
      if (executeOptions) check('execute', 'options', executeOptions, OBJECT);
      if (!passContext) return await chosen.execute(() => method.apply(this, args), executeOptions);
      // The caller may have filled the context's place, with its own context or with `undefined`.
      const last = (args as unknown[]).at(-1);
      const parent =
        args.length >= method.length && allows(CONTEXT, last) ? (last as Context) : undefined;
      if (parent ?? (last === undefined && args.length === parameterCount))
        args = args.slice(0, -1);
      // Pads the optional arguments that the caller left out, so that the context is in the last
      // place.
      args.length = Math.max(args.length, parameterCount - 1);
      return await chosen.execute(
        (context) => method.apply(this, [...args, context as never]),
        parent ? { parent, ...executeOptions } : executeOptions,
      );
    }
    parameterCounts.set(decorated, parameterCount);
    copyMetadata(method, decorated);
    return Object.defineProperties(decorated, {
      name: { value: method.name },
      length: { value: method.length },
    });
  };

  return ((target: unknown, context: unknown, descriptor?: PropertyDescriptor): unknown => {
    const standard = typeof context === 'object';
    const method: unknown = standard
      ? getProperty(context, 'kind') === 'method' && target
      : descriptor?.value;
    if (!isFunction(method)) throw new TypeError('usePolicy: only a method can be decorated');
    return standard ? decorate(method) : { ...descriptor, value: decorate(method) };
  }) as PolicyDecorator<T, F>;
}

interface ReflectMetadata {
  getOwnMetadataKeys(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

/** NestJS keeps routes and guards on the method itself, through reflect-metadata. */
function copyMetadata(from: object, to: object): void {
  if (!('getOwnMetadataKeys' in Reflect)) return;
  const reflect = Reflect as unknown as ReflectMetadata;
  for (const key of reflect.getOwnMetadataKeys(from)) {
    reflect.defineMetadata(key, reflect.getOwnMetadata(key, from), to);
  }
}

export type Detach = () => void;

/** One function that undoes all of these, the first time it is called. */
export function detachAll(...steps: (Detach | undefined)[]): Detach {
  return () => {
    for (const step of steps.splice(0)) step?.();
  };
}

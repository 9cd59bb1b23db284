export type Detach = () => void;

/** Combines detach functions into one. Calling it a second time does nothing. */
export function detachAll(...steps: (Detach | undefined)[]): Detach {
  return () => {
    for (const step of steps.splice(0)) step?.();
  };
}

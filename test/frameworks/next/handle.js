import { handleWhen } from 'lorikeet';
import { unstable_rethrow } from 'next/navigation';

/** The matcher of docs/nextjs.md: every error but those by which Next.js steers a render. */
export const handle = handleWhen((error) => {
  try {
    unstable_rethrow(error);
    return true;
  } catch {
    return false;
  }
});

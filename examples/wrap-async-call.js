// Retries an async function that fails now and then, with a longer wait each time.
import { exponentialBackoff, handleTransient, waitAndRetry } from 'lorikeet';

let queries = 0;
async function findUser(id) {
  if (++queries < 3) throw Object.assign(new Error('connection lost'), { code: 'ECONNRESET' });
  return { id, name: 'Ada' };
}

const policy = waitAndRetry({
  retries: 3,
  // Temporary failures only. Any other error, such as a bug, reaches the caller at once.
  handle: handleTransient(),
  delayMs: exponentialBackoff({ baseMs: 50 }),
  onRetry: ({ attempt, delayMs, outcome }) =>
    console.log(`attempt ${attempt}: ${outcome.error.message}; trying again in ${delayMs} ms`),
});

// Run one call through the policy...
console.log('found', await policy.execute(() => findUser(7)));

// ...or make a function that always goes through it.
const findUserReliably = policy.decorate(findUser);
console.log('found', await findUserReliably(8));

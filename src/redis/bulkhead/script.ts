import { ONLY_ONCE, RECEIPTS, REQUIRE_WRITES, Script } from '../script.js';

/**
 * A distributed counting semaphore with leases. The slots are a sorted set, scored by the time at
 * which each lease ends. An instance's slots are `<instance>:1` up to the number that it holds, so
 * a command need only say how many it holds and how many more it wants.
 *
 * A busy instance would take back each slot that it frees, and the others would starve. So an
 * instance that keeps being denied goes on a waitlist, and the next free slot is reserved for it as
 * `<instance>:turn`. An instance that is starved or has a reservation gets one free slot before the
 * waitlist is served.
 *
 * Among the arguments, `unchanged` is how many of the held leases need no renewal, and `stored` is
 * how many Redis may have. The reply is `<granted> <still free>`.
 */
const EXCHANGE = `
local me, starved, waitlist = ARGV[1], ARGV[2] == 'starved', KEYS[3]
local limit, leaseMs, awayMs = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local held, unchanged, stored, wanted = tonumber(ARGV[6]), tonumber(ARGV[7]), tonumber(ARGV[8]), tonumber(ARGV[9])

local longest = redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')
if longest[1] and not string.match(longest[1], '^%w+:%w+$') then
  return redis.error_reply('ERR the key does not hold a Lorikeet bulkhead')
end
local function lease(from, to)
  for slot = from, to do redis.call('ZADD', key, whole(now + leaseMs), me .. ':' .. slot) end
end

redis.call('ZREMRANGEBYSCORE', key, '-inf', whole(now))
for slot = held + 1, stored do redis.call('ZREM', key, me .. ':' .. slot) end
-- These calls are running already, so they get leases even beyond the limit.
lease(unchanged + 1, held)
local hasTurn = redis.call('ZREM', key, me .. ':turn') == 1
redis.call('ZREM', waitlist, me)

local free = math.max(0, limit - redis.call('ZCARD', key))
local granted = math.min(wanted, free, (hasTurn or starved) and 1 or 0)
if granted < math.min(wanted, free) then
  redis.call('ZREMRANGEBYSCORE', waitlist, '-inf', whole(now - awayMs))
  -- The instance that polled longest ago will poll next, so it is served first.
  for _, other in ipairs(redis.call('ZRANGE', waitlist, 0, whole(free - granted - 1))) do
    redis.call('ZREM', waitlist, other)
    free = free - redis.call('ZADD', key, whole(now + math.min(awayMs, leaseMs)), other .. ':turn')
  end
  granted = math.min(wanted, free)
end
lease(held + 1, held + granted)
if starved and granted == 0 then
  redis.call('ZADD', waitlist, whole(now), me)
  redis.call('PEXPIRE', waitlist, keepFor(awayMs))
end
redis.call('PEXPIRE', key, keepFor(math.max(leaseMs, (longest[2] or now) - now)))

local reply = whole(granted) .. ' ' .. whole(free - granted)
if granted == 0 and unchanged == held and stored == held then return reply end
return remember(reply)
`;

export const bulkheadScript = /* @__PURE__ */ new Script(
  REQUIRE_WRITES,
  RECEIPTS,
  ONLY_ONCE,
  EXCHANGE,
);

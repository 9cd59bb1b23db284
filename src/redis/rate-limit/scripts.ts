import { ONLY_ONCE, RECEIPTS, REQUIRE_WRITES, Script } from '../script.js';

/**
 * Reads the arguments that `SharedQuota` sends. `room` is the `queue` option, and `spent` starts as
 * the surcharge. The request's entries follow the refunds, each as a kind and a cost. For
 * `'others'`, the number of calls stands in place of the kind.
 */
const PRELUDE = `
local limit, perMs, capacity = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
local formerCapacity, formerPerMs, formerForMs = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local room, maxWaitMs = tonumber(ARGV[7]), tonumber(ARGV[8])
local nowUs = time[1] * 1000000 + time[2]
local function unreadable() error({ err = 'ERR the key does not hold a Lorikeet rate limit' }) end
local spent, refunds = tonumber(ARGV[9]), {}
for i = 1, tonumber(ARGV[10]) do
  refunds[i] = { us = tonumber(ARGV[9 + 2 * i]), amount = tonumber(ARGV[10 + 2 * i]) }
end
`;

// Each algorithm applies the refunds, and defines `save()` and `rule(capacity, perMs)`. `rule`
// returns the functions `available()` and `waitMs(cost)` for one limit, so that a former limit can
// be checked against the same state. All of them count what this command has `spent` so far. The
// arithmetic is that of policies/rate-limit/quota.ts, which explains the algorithms.

/**
 * A refund rewrites every entry after its own. If there are more than this, those within the same
 * hundredth of the window are merged, so that later refunds have less to do.
 */
const MAX_REWRITTEN = 200;

/**
 * A sliding window log, as a sorted set. Each entry, called a start, is what one command spent. Its
 * score is the time in microseconds, and its member is the running total `<before>:<after>`. So the
 * sum in the window takes two reads, and the wait for a cost is a binary search.
 */
const SLIDING_WINDOW = `
local known = {}
local function read(member, score)
  local before, after = string.match(member, '^(%d+):(%d+)$')
  if not before then unreadable() end
  return { before = tonumber(before), after = tonumber(after), us = tonumber(score) }
end
local function startAt(rank)
  known[rank] = known[rank] or read(unpack(redis.call('ZRANGE', key, rank, rank, 'WITHSCORES')))
  return known[rank]
end
local function add(before, after)
  redis.call('ZADD', key, whole(nowUs), whole(before) .. ':' .. whole(after))
  redis.call('PEXPIRE', key, keepFor(perMs))
end

local size, edgeUs = redis.call('ZCARD', key), math.floor(nowUs - perMs * 1000)
if size > 0 and startAt(0).us <= edgeUs then
  known, size = {}, size - redis.call('ZREMRANGEBYSCORE', key, '-inf', whole(edgeUs))
end

-- Takes each refund off its own start, and lowers the totals after it. Gives the set's new size.
local function refund()
  local first = redis.call('ZCOUNT', key, '-inf', '(' .. whole(refunds[1].us - 1))
  local found = redis.call('ZRANGE', key, first, -1, 'WITHSCORES')
  if #found == 0 then return size end
  local stepUs, merges = perMs * 10, #found > 2 * ${MAX_REWRITTEN}
  local total, starts, due = read(found[1], found[2]).before, {}, 1
  for i = 1, #found, 2 do
    local start = read(found[i], found[i + 1])
    local cost = start.after - start.before
    while cost > 0 and refunds[due] and refunds[due].us - 1 <= start.us do
      local given = refunds[due]
      local stands = given.us > edgeUs and start.us - given.us <= stepUs
      local amount = stands and math.min(cost, given.amount) or 0
      cost, given.amount = cost - amount, given.amount - amount
      if not stands or given.amount == 0 then due = due + 1 end
    end
    if cost > 0 then
      -- The later time holds for both, so that neither leaves the window early.
      local last = starts[#starts]
      local joins = merges and last and math.floor(last.us / stepUs) == math.floor(start.us / stepUs)
      if not joins then starts[#starts + 1] = { before = total } end
      total = total + cost
      starts[#starts].us, starts[#starts].after = start.us, total
    end
  end
  redis.call('ZREMRANGEBYRANK', key, first, -1)
  for _, start in ipairs(starts) do
    redis.call('ZADD', key, whole(start.us), whole(start.before) .. ':' .. whole(start.after))
  end
  redis.call('PEXPIRE', key, keepFor(perMs))
  return first + #starts
end
if #refunds > 0 then known, size = {}, refund() end
-- A larger surcharge would fill the window no further, and would cost the totals their precision.
spent = math.min(spent, 2 * capacity)

local total = 0
if size > 0 then
  total = startAt(size - 1).after
  -- The clock went back. Starts dated in the future are merged into one just before now.
  if startAt(size - 1).us >= nowUs then
    nowUs = nowUs - 1
    size = redis.call('ZCOUNT', key, '-inf', '(' .. whole(nowUs))
    local before = startAt(size).before
    redis.call('ZREMRANGEBYRANK', key, size, -1)
    add(before, total)
    known, size, nowUs = {}, size + 1, nowUs + 1
  end
end

local function rule(capacity, spanMs)
  local first = 0
  if spanMs < perMs then first = redis.call('ZCOUNT', key, '-inf', whole(nowUs - spanMs * 1000)) end
  local expired = first < size and startAt(first).before or total
  local function available() return capacity - (total - expired) - spent end
  return available, function(cost)
    local windows = math.max(0, math.ceil(cost / capacity) - 1)
    local shortfall = cost - windows * capacity - available()
    if shortfall <= 0 then return windows * spanMs end
    if shortfall > total - expired then return (windows + 1) * spanMs end
    -- Finds the start whose expiry covers the shortfall. Each is worth at least 1.
    local low, high = first, math.min(size, first + shortfall) - 1
    while low < high do
      local middle = math.floor((low + high) / 2)
      if startAt(middle).after - expired >= shortfall then high = middle else low = middle + 1 end
    end
    return (startAt(low).us - nowUs) / 1000 + (windows + 1) * spanMs
  end
end
local function save()
  if spent > 0 then add(total, total + spent) end
end
`;

/**
 * A token bucket, as one string: how many tokens are missing from a full bucket, and when that was.
 * The key expires when the bucket is full. A second key says since when it has not been full. A
 * charge from before then is not refunded, because the refill has already made up for it.
 */
const TOKEN_BUCKET = `
local missing, drainedSince = 0, KEYS[3]
local function save()
  local keepMs = keepFor((missing + spent) * perMs / limit)
  redis.call('SET', key, string.format('%.17g %.0f', missing + spent, nowUs), 'PX', keepMs)
  if not drainedSince then return end
  if missing == 0 or redis.call('PEXPIRE', drainedSince, keepMs) == 0 then
    redis.call('SET', drainedSince, whole(nowUs), 'PX', keepMs)
  end
end
local stored = redis.call('GET', key)
if stored then
  local tokens, us = string.match(stored, '^([%d.e+-]+) (%d+)$')
  if not tonumber(tokens) then unreadable() end
  missing = math.max(0, tokens - math.max(0, nowUs - us) / 1000 * limit / perMs)
  -- The clock went back. Refilling goes on from now.
  if nowUs < tonumber(us) then save() end
end
local since = #refunds > 0 and drainedSince and tonumber(redis.call('GET', drainedSince)) or math.huge
for _, given in ipairs(refunds) do
  if given.us >= since then missing = math.max(0, missing - given.amount) end
end

local function rule(capacity)
  local function available() return math.floor(capacity - missing - spent) end
  return available, function(cost)
    return math.max(0, missing + (spent + cost - capacity)) * perMs / limit
  end
end
`;

/**
 * Decides a `QuotaRequest` as `decideLocally` does. It returns the numbers of a `QuotaReply`,
 * separated by spaces, and then `@` and the time if it changed the quota. In the codes, -1 is
 * `START` and -2 is `QUEUE`.
 */
const DECIDE = `
local available, ownWaitMs = rule(capacity, perMs)
local formerAvailable, formerWaitMs = available, function() return 0 end
if formerForMs > 0 then formerAvailable, formerWaitMs = rule(formerCapacity, formerPerMs) end
local function waitMs(cost)
  return math.ceil(math.max(ownWaitMs(cost), math.min(formerWaitMs(cost), formerForMs)))
end

local admitted, nextMs, waiting, ahead, codes = 0, 0, 0, 0, {}
local function give(code) codes[#codes + 1] = ' ' .. whole(code) end
for i = 11 + 2 * #refunds, #ARGV, 2 do
  local kind, cost = ARGV[i], tonumber(ARGV[i + 1])
  local asks = kind == 'arrival' or kind == 'waiter' and waiting == 0
  local wait = asks and math.min(waitMs(ahead + cost), 1e308) or 0
  if asks and wait == 0 and waiting == 0 then
    spent = spent + cost
    if kind == 'arrival' then give(-1) else admitted = admitted + 1 end
  elseif kind == 'arrival' and (waiting >= room or wait > maxWaitMs) then
    give(wait)
  else
    if kind == 'arrival' then give(-2 - wait) end
    if waiting == 0 then nextMs = wait end
    waiting, ahead = waiting + (tonumber(kind) or 1), ahead + cost
  end
end
local left = math.max(0, math.min(available(), formerAvailable()))
local reply = whole(left) .. ' ' .. admitted .. ' ' .. whole(nextMs) .. table.concat(codes)
if spent == 0 and #refunds == 0 then return reply end
save()
return remember(reply .. '@' .. whole(nowUs))
`;

const scriptFor = (algorithm: string): Script =>
  new Script(REQUIRE_WRITES, RECEIPTS, ONLY_ONCE, PRELUDE, algorithm, DECIDE);

export const slidingWindowScript = /* @__PURE__ */ scriptFor(SLIDING_WINDOW);
export const tokenBucketScript = /* @__PURE__ */ scriptFor(TOKEN_BUCKET);

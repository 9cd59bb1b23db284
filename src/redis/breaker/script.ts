import { RECEIPTS, REQUIRE_WRITES, Script } from '../script.js';

/**
 * Applies a `SyncMessage` to the stored circuit, and returns a `SyncReply`. In order, it:
 *
 * 1. Applies the manual command and the transition, if they are not out of date.
 * 2. Notes the instance in `seen`, the last three that were active.
 * 3. If the circuit is open, ends and grants probes' leases, and closes it once enough have passed.
 * 4. Adds the counts to the streak of failures, or else to a sliding window of about ten buckets.
 *
 * A streak is kept as dated runs of failures, because batches arrive out of order, and a success
 * cancels only the runs that began before it. Each bucket notes in `by` which instance had
 * failures, or `*` for several.
 *
 * The script never decides that the counts should open the circuit. That is left to each instance's
 * own trip. The stored fields are listed in docs/redis.md.
 */
export const circuitScript = /* @__PURE__ */ new Script(
  REQUIRE_WRITES,
  RECEIPTS,
  `
if not timely and not earlier then return untimely end
local message = cjson.decode(ARGV[1])
-- A duplicate must not add its counts or take leases again. The rest of it is idempotent.
if earlier then message.counts = nil end

local circuit = { epoch = '', state = 'closed', commandAt = '0' }
local stored = redis.call('GET', key)
if stored then
  circuit = select(2, pcall(cjson.decode, stored))
  if type(circuit) ~= 'table' or circuit.lorikeet ~= 1 then
    return redis.error_reply('ERR the key does not hold a Lorikeet circuit')
  end
end

local function filter(list, keep)
  local kept = {}
  for _, item in ipairs(list or {}) do if keep(item) then kept[#kept + 1] = item end end
  return kept
end
local function recent(item) return math.abs(now - item.at) < message.spanMs end
local function moveTo(to)
  circuit = {
    epoch = to.epoch, state = to.state, commandAt = circuit.commandAt, seen = circuit.seen,
    openUntil = to.openUntil, breakMs = to.breakMs, breaks = to.breaks,
  }
end

local command, move = message.command, message.move
if command and tonumber(command.at) > tonumber(circuit.commandAt) then
  circuit.commandAt = command.at
  if not command.repeated or command.state == 'isolated' or circuit.state == 'isolated' then
    moveTo(command)
  end
end
if move and move.from == circuit.epoch and circuit.state ~= 'isolated' then moveTo(move) end
local current = message.epoch == circuit.epoch

local function other(item) return item.by ~= message.instance end
local seen = filter(filter(circuit.seen, recent), other)
circuit.seen = { { by = message.instance, at = now }, seen[1], seen[2] }

local granted, probeAt = {}, now
if circuit.state == 'open' then
  -- A break cannot have more left than its length, unless the clock went back.
  circuit.openUntil = math.min(circuit.openUntil, now + circuit.breakMs)
  local probing, passed = circuit.probing or {}, circuit.passed or {}
  if current then
    for _, id in ipairs(message.released) do probing[id] = nil end
    for _, id in ipairs(message.passed) do probing[id], passed[id] = nil, true end
  end
  local leaseMs, taken, lastPassed, freedAt = math.max(circuit.breakMs, 1), 0, nil, nil
  for id in pairs(passed) do taken, lastPassed = taken + 1, id end
  if taken >= message.probes then
    moveTo({ epoch = lastPassed, state = 'closed' })
  else
    for id, overdueAt in pairs(probing) do
      if overdueAt <= now or overdueAt > now + leaseMs then probing[id] = nil
      else taken, freedAt = taken + 1, math.min(overdueAt, freedAt or overdueAt) end
    end
    for _, id in ipairs(current and message.claimed or {}) do
      if not earlier and not probing[id] and taken < message.probes then
        probing[id], taken = now + leaseMs, taken + 1
      end
      granted[id] = probing[id] and true
    end
    if taken >= message.probes then probeAt = freedAt or now + leaseMs end
    circuit.probing, circuit.passed = probing, passed
  end
end

local counts = current and circuit.state == 'closed' and message.counts
local calls, failures, failing = 0, 0, nil
local function blame(known, by) return (not known or known == by) and by or '*' end
if message.failures then
  local runs = circuit.streak or {}
  if (circuit.successAt or 0) > now then circuit.successAt, circuit.successReportedAt = nil, nil end
  if counts and counts.successAt then
    circuit.successAt = math.max(circuit.successAt or 0, math.min(counts.successAt, now))
    circuit.successReportedAt = now
    runs = filter(runs, function(run) return other(run) or run.serial >= message.serial end)
  end
  if counts and counts.streak > 0 then
    runs[#runs + 1] = {
      at = math.min(counts.streakAt, now), failures = counts.streak,
      by = message.instance, serial = message.serial,
    }
  end
  runs = filter(runs, function(run) return run.at >= (circuit.successAt or 0) and run.at <= now end)
  while #runs > message.failures do table.remove(runs, 1) end
  for _, run in ipairs(runs) do failures = failures + run.failures end
  calls, circuit.streak = failures, runs
else
  -- A streak may be left from before the trip was changed, and the trip may be changed back.
  if counts and counts.successAt then circuit.streak = nil end
  local size = message.windowCalls
  local buckets = size and (circuit.window or {}) or filter(circuit.window, recent)
  local function add(count, failed)
    local last = buckets[#buckets]
    local full = not last or size and last.calls >= size / 10
      or not size and now - last.at >= message.spanMs / 10
    if full then
      last = { at = now, calls = 0, failures = 0 }
      buckets[#buckets + 1] = last
    end
    last.calls, last.failures = last.calls + count, last.failures + failed
    if failed > 0 then last.by = blame(last.by, message.instance) end
  end
  if counts and (size or recent(counts)) then
    -- The final streak goes in separately, or earlier successes would dilute it in a call window.
    local earlier = counts.calls - counts.streak
    if earlier > 0 then add(earlier, counts.failures - counts.streak) end
    if counts.streak > 0 then add(counts.streak, counts.streak) end
  end
  circuit.window = {}
  for i = #buckets, 1, -1 do
    local bucket = buckets[i]
    local counted = math.min(bucket.calls, (size or math.huge) - calls)
    if counted == 0 then break end
    calls, failures = calls + counted, failures + bucket.failures * counted / bucket.calls
    if bucket.by then failing = blame(failing, bucket.by) end
    table.insert(circuit.window, 1, bucket)
  end
end

circuit.lorikeet = 1
for name, value in pairs(circuit) do
  if type(value) == 'table' and not next(value) then circuit[name] = nil end
end
if circuit.state == 'isolated' then
  redis.call('SET', key, cjson.encode(circuit))
else
  local keepMs = math.max(message.spanMs, (circuit.openUntil or now) - now) + 86400000
  redis.call('SET', key, cjson.encode(circuit), 'PX', whole(math.min(keepMs, 3e12)))
end
-- Only what is not idempotent needs a receipt. A streak does not count successes.
local added = counts and (counts.streak > 0 or not message.failures)
if added or #message.claimed > 0 then remember('') end
return cjson.encode({
  now = string.format('%.3f', exactNow), epoch = circuit.epoch, state = circuit.state,
  commandAt = circuit.commandAt, openUntil = circuit.openUntil or 0,
  breakMs = circuit.breakMs or 0, breaks = circuit.breaks or 0, granted = granted, probeAt = probeAt,
  calls = calls, failures = failures, successReportedAt = circuit.successReportedAt or 0,
  widespread = failing == '*', instances = #circuit.seen,
})
`,
);

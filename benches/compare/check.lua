-- Sends the requests of a file in turn, and counts every response that is not the expected one.
-- The file holds the expected body, then the requests, each ended by a NUL. A "#" in the body
-- stands for one character of a group's number.

local threads = {}

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  requests, turn, wrong = {}, 0, 0
  connections, pause = tonumber(args[2]), tonumber(args[3])
  for part in io.open(args[1], "rb"):read("*a"):gmatch("(%Z*)%z") do
    table.insert(requests, part)
  end
  expected = table.remove(requests, 1)
  before, after = expected:match("^[^#]*"), expected:match("[^#]*$")
end

-- The first request of each connection waits until all have shaken hands, or p99 would show that.
function delay()
  waiting = (waiting or connections) - 1
  return waiting >= 0 and pause or 0
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status, headers, body)
  local is_expected = body == expected
    or #body == #expected and body:sub(1, #before) == before and body:sub(-#after) == after
  if status ~= 200 or not is_expected then
    wrong = wrong + 1
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = threads[1]:get("wrong") + errors.connect + errors.read + errors.write + errors.timeout
  print(string.format("result %d %d %d %d", summary.requests, summary.duration, latency:percentile(99), failed))
end

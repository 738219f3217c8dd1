-- Sends the request heads in a file, in turn, and prints its figures as one line of JSON.
local heads, sent = {}, 0

function init(arguments)
  local file = assert(io.open(arguments[1], "rb"))
  for head in file:read("*a"):gmatch(".-\r\n\r\n") do heads[#heads + 1] = head end
  file:close()
end

function request()
  sent = sent % #heads + 1
  return heads[sent]
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(string.format(
    '{"requests": %d, "bytes": %d, "seconds": %f, "failed": %d, "p50": %f, "p99": %f, ' ..
      '"slowest": %f}',
    summary.requests, summary.bytes, summary.duration / 1e6, failed,
    latency:percentile(50) / 1e6, latency:percentile(99) / 1e6, latency.max / 1e6))
end

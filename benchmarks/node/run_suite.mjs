// Usage: node run_suite.mjs SUITE_FOLDER BASE_URL [TEST_ID...]
// Runs the suite's tests for proxies, and prints each one's kind, dependencies and result as JSON.
import { createRequire } from 'node:module'
import { pathToFileURL } from 'node:url'

const [folder, base, ...chosen] = process.argv.slice(2)
const load = path => import(pathToFileURL(`${folder}/${path}`))
const fetch = createRequire(`${folder}/package.json`)('node-fetch')
const { runTests, getResults } = await load('client/runner.mjs')
// The index leaves out the Surrogate-Control group.
const { default: groups } = await load('tests/index.mjs')

const tests = groups
  .flatMap(group => group.tests)
  .filter(test => !test.browser_only && (chosen.length === 0 || chosen.includes(test.id)))
for (const test of tests) test.dump = chosen.length > 0

const print = console.log
console.log = console.error
await runTests([{ tests }], fetch, false, base)
const results = getResults()
print(JSON.stringify(tests.map(test => ({
  id: test.id,
  kind: test.kind ?? 'required',
  depends_on: test.depends_on ?? [],
  result: results[test.id] ?? ['Harness', 'no result']
}))))

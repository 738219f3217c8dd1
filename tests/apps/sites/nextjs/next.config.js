module.exports = {
  // node_modules is a link to another folder, which the build may then follow.
  outputFileTracingRoot: "/",
  experimental: { cpus: 1 },
};

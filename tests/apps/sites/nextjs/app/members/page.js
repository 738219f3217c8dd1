// This page is static, so Next.js says that it may be shared. Only the middleware guards it.
export default function Members() {
  return <p>For members only</p>;
}

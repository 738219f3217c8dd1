import { cookies } from "next/headers";

export default async function Account() {
  return <p>{`Hello, ${(await cookies()).get("who")?.value ?? "stranger"}`}</p>;
}

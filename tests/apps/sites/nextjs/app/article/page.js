import { draftMode } from "next/headers";

export default async function Article() {
  return <p>{(await draftMode()).isEnabled ? "Not yet public" : "The published article"}</p>;
}

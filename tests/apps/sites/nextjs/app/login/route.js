import { cookies } from "next/headers";

export async function POST(request) {
  (await cookies()).set("who", (await request.formData()).get("name"));
  return new Response(null, { status: 303, headers: { Location: "/account" } });
}

import { NextResponse } from "next/server";

export const config = { matcher: "/members" };

export function middleware(request) {
  if (!request.cookies.has("who")) return new NextResponse("Sign in first", { status: 401 });
}

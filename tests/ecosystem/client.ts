import createClient from "openapi-fetch";
import type { paths as Admin } from "./admin.d.ts";
import type { paths as Shop } from "./shop.d.ts";

declare const process: { env: Record<string, string> };
const { LEVEE_URL, LEVEE_ADMIN_URL, LEVEE_ADMIN_TOKEN } = process.env;
const shop = createClient<Shop>({ baseUrl: LEVEE_URL });
const admin = createClient<Admin>({ baseUrl: LEVEE_ADMIN_URL, headers: { Authorization: `Bearer ${LEVEE_ADMIN_TOKEN}` } });

const product = (id: number) => shop.GET("/products/{id}", { params: { path: { id } } });
await product(3);
await admin.POST("/admin/invalidate", { body: { tags: ["product:3"], soft: false } });
const { data, response } = await product(3);
const price: number | undefined = data?.price;
const page = await shop.GET("/categories/{id}/products", {
  params: { path: { id: 1 }, query: { availability: "backorder", limit: 3 } },
});

// @ts-expect-error The parameter is an enum in Postgres, and so in the client.
const refused = await shop.GET("/categories/{id}/products", { params: { path: { id: 1 }, query: { availability: "soon" } } });

const batch = await shop.GET("/_batch", { params: { query: { path: ["/products/3", "/products/-1"] } } });

console.log(
  JSON.stringify({
    price,
    status: response.headers.get("cache-status"),
    availability: page.data?.map((row) => row.availability),
    batch: batch.data?.map((part) => part.status),
    errors: [(await product(-1)).error?.code, refused.error?.code],
  }),
);

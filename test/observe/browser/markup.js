// Signs in to an idle node whose peer is down, and then sends it an event full of markup.
import assert from "node:assert/strict";
import { fitsAPhone, onPage, painted, sees } from "./open.js";

const [url, token, ingress, markup] = process.argv.slice(2);

await onPage(url, async (page) => {
  /** @param {string} label @param {string} text */
  const enter = async (label, text) => {
    await page.getByLabel(label).fill(text);
    await page.keyboard.press("Enter");
  };
  await enter("Admin token", "wrong");
  await sees(page, "#sign-in-hint", "That token is wrong");
  await enter("Admin token", token);
  await sees(page, "#no-runs", `databelt send ${ingress}`);
  await sees(page, "#unreachable", /Not reachable.*: b\./);
  await painted(page, "map-nodes");
  assert.equal(await page.locator("#map-tools").isVisible(), false, "nodes with no position are drawn on the world");
  await enter("Workflow or event id", `${markup}?`);
  await sees(page, "#no-run", `No workflow or event "${markup}?"`);

  const headers = Object.fromEntries(["id", "type", "subject", "workflowid"].map((name) => [`ce-${name}`, markup + name.repeat(20)]));
  const answer = await fetch(ingress, { method: "POST", headers: { ...headers, "ce-specversion": "1.0", "ce-source": "/test" } });
  assert.equal(answer.status, 202, await answer.text());
  await sees(page, "#dead-letters", "400 <script>alert(2)</script>");
  await page.locator("#runs a").filter({ hasText: markup }).click();
  await page.getByText("Everything on record").click();
  await sees(page, "#entries", `subject ${markup}subject`);
  await sees(page, "#entries", "<script>alert(2)</script>");
  assert.equal(await page.locator("main img, main script").count(), 0);
  await fitsAPhone(page);

  await page.getByRole("button", { name: /^Drop/ }).click();
  await sees(page, "#no-dead", "None.");
  await sees(page, "#entries", "the dead letter was dropped");

  // The same run, as it would be if its event had got too old.
  await page.route("**/workflows/*", async (route) => {
    const body = await (await route.fetch()).text();
    await route.fulfill({ contentType: "application/json", body: body.replaceAll(`"kind":"finished"`, `"kind":"expired"`) });
  });
  await sees(page, "#timeline .badge.expired", "expired");
});

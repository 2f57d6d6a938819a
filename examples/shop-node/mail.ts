/** Stands for a mail server. */
export async function send(to: string, text: string): Promise<string> {
  console.log(`to ${to}: ${text}`);
  return text;
}
